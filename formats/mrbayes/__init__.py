"""The reader of NEXUS files with a mrbayes block."""
