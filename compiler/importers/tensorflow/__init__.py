"""Models whose layers are TensorFlow code. tf2onnx traces them, and the ONNX importer reads the trace."""
