"""lowtide-mini, the bundled forecaster: its network, its training and its ONNX runner."""
