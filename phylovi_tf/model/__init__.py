"""An analysis as a TensorFlow Probability joint distribution."""

from phylovi_tf.model.joint import joint_distribution
