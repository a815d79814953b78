"""The variational posterior: its family, training and uses."""
