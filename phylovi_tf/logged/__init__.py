"""What can be worked out from the logs of a run, whichever program wrote them."""
