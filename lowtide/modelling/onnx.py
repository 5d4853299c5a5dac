"""Running the bundled networks."""

import os
from pathlib import Path

from lowtide.data.series import Floats

_LOG_ERRORS_ONLY = 3


class Network:
    """An ONNX network on the CPU.

    Each call runs on its caller's thread: the networks are too small to gain from more.
    """

    def __init__(self, path: Path) -> None:
        # Set before the import: by the call below it would have stored a device id, and queued events to send home.
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        import onnxruntime

        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        options.inter_op_num_threads = 1
        options.log_severity_level = _LOG_ERRORS_ONLY
        self._session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])

    def __call__(self, **inputs: Floats) -> Floats:
        """The network's first output."""
        return self.outputs(**inputs)[0]

    def outputs(self, **inputs: Floats) -> list[Floats]:
        """All of its outputs, for inputs passed under their names in the graph."""
        outputs: list[Floats] = self._session.run(None, inputs)
        return outputs
