"""Turns float32 histories on stdin into MLServer's request, or with `decode` its reply into float32 values."""

import sys

import numpy as np
from mlserver.grpc import dataplane_pb2 as pb

data = sys.stdin.buffer.read()
if sys.argv[1] == "decode":
    reply = pb.ModelInferResponse.FromString(data)
    values = np.array(reply.outputs[0].contents.fp32_contents, "<f4").tobytes()
    sys.stdout.buffer.write(reply.raw_output_contents[0] if reply.raw_output_contents else values)
else:
    inputs = [
        {"name": "history", "datatype": "FP32", "shape": [1, len(data) // 4]},
        {"name": "week_hour", "datatype": "FP32", "shape": [1, 1]},
    ]
    if sys.argv[1] == "raw":
        request = pb.ModelInferRequest(model_name="mini", inputs=inputs, raw_input_contents=[data, bytes(4)])
    else:
        for tensor, values in zip(inputs, (np.frombuffer(data, "<f4").tolist(), [0.0]), strict=True):
            tensor["contents"] = {"fp32_contents": values}
        request = pb.ModelInferRequest(model_name="mini", inputs=inputs)
    sys.stdout.buffer.write(request.SerializeToString())
