"""The command line."""

from phylovi_tf.cli.group import main
