"""ONNX models, with the operators of ONNX-ML."""
