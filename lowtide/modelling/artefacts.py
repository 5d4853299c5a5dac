"""The stored form of a model fitted on one grid: a safetensors file with a JSON header. Never a pickle."""

import json
from dataclasses import dataclass

import numpy as np
import safetensors
import safetensors.numpy

from lowtide.errors import InvalidInputError
from lowtide.modelling.interfaces import Parameters

FORMAT = 1
_HEADER = "lowtide.header"


@dataclass(frozen=True)
class Artefact:
    """A model's fitted parameters. `cutoff` is the Unix time that it was fitted up to, and `step` is in seconds."""

    model: str
    version: str
    cutoff: int
    step: int
    parameters: Parameters

    def dump(self) -> bytes:
        """The bytes to store, which `load` reads back."""
        header = {"format": FORMAT, "model": self.model, "version": self.version}
        header |= {"cutoff": self.cutoff, "step": self.step}
        tensors = {name: np.ascontiguousarray(array) for name, array in self.parameters.items()}
        return safetensors.numpy.save(tensors | {_HEADER: pack_text(json.dumps(header))})

    @classmethod
    def load(cls, data: bytes) -> "Artefact":
        """Read what `dump` wrote. Raises InvalidInputError if it is damaged or in a newer format."""
        try:
            parameters = safetensors.numpy.load(data)
            header = json.loads(unpack_text(parameters.pop(_HEADER)))
            if header.pop("format") > FORMAT:
                raise InvalidInputError("the artefact was written by a newer Lowtide")
            return cls(**header, parameters=parameters)
        except (safetensors.SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
            raise InvalidInputError(f"the artefact cannot be read: {error}") from error


def pack_text(text: str | bytes | bytearray) -> np.ndarray:
    """Text as an array of UTF-8 bytes, since safetensors stores only arrays."""
    return np.frombuffer(text.encode() if isinstance(text, str) else text, np.uint8)


def unpack_text(array: np.ndarray) -> str:
    """The text that `pack_text` packed."""
    return array.tobytes().decode()
