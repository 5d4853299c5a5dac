"""Running the bundled networks."""

from pathlib import Path

from lowtide.data.series import Floats


class Network:
    """Each call runs on its caller's thread: the networks are too small to gain from more than one."""

    def __init__(self, path: Path) -> None:
        import onnxruntime

        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 3
        self._session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])

    def __call__(self, **inputs: Floats) -> Floats:
        output: Floats = self._session.run(None, inputs)[0]
        return output
