"""lowtide-mini, the bundled imputer: its inputs, its network, its training and its ONNX runner."""
