"""TFLite models, float or quantised."""
