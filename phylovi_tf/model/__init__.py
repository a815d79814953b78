"""An analysis as a TensorFlow Probability joint distribution."""
