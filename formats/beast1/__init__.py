"""BEAST 1 XML, from 1.8 to X, with the densities of BEAST 1.10.4."""

from phylovi_tf.formats.beast1.reader import SUPPORTED, read

__all__ = ["SUPPORTED", "read"]
