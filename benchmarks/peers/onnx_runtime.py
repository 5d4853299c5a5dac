"""An MLServer runtime for the same ONNX file, with the same session settings. It checks and smooths nothing."""

import numpy as np
import onnxruntime
from mlserver import MLModel
from mlserver.codecs import NumpyCodec
from mlserver.types import InferenceRequest, InferenceResponse

CONTEXT = 1344
STEPS = 96


class Mini(MLModel):
    async def load(self) -> bool:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(self.settings.parameters.uri, options)
        return True

    async def predict(self, payload: InferenceRequest) -> InferenceResponse:
        history, week_hour = (NumpyCodec.decode_input(tensor) for tensor in payload.inputs)
        padded = np.full((len(history), CONTEXT), np.nan, np.float32)
        padded[:, -history.shape[1] :] = history
        [output] = self._session.run(None, {"history": padded, "week_hour": week_hour.ravel()})
        return InferenceResponse(
            model_name=self.name, outputs=[NumpyCodec.encode_output("forecast", output[:, 0, :STEPS].clip(0))]
        )
