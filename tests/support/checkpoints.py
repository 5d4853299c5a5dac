"""Checkpoints with random weights in each family's published format: tiny for tests, or at the published sizes."""

import json
import zlib

import numpy as np
import torch
from safetensors.torch import save_file

DECILES = [level / 10 for level in range(1, 10)]
_T5 = {"d_model": 16, "d_ff": 24, "d_kv": 4, "num_heads": 2, "num_layers": 2}
_PATCHED = {"context_length": 256, "input_patch_size": 16, "input_patch_stride": 16, "quantiles": DECILES}

TINY = {
    "moment": {
        "seq_len": 512, "patch_len": 8, "patch_stride_len": 8, "d_model": None, "transformer_type": "encoder_only",
        "transformer_backbone": "google/flan-t5-small",
        "t5_config": _T5 | {"feed_forward_proj": "gated-gelu", "vocab_size": 32},
    },
    "sundial": {
        "model_type": "sundial", "input_token_len": 16, "hidden_size": 16, "intermediate_size": 24,
        "num_hidden_layers": 2, "num_attention_heads": 2, "hidden_act": "silu", "output_token_lens": [64],
        "flow_loss_depth": 2, "num_sampling_steps": 5, "rope_theta": 10000, "max_position_embeddings": 10000,
    },
    "time-moe": {
        "model_type": "time_moe", "input_size": 1, "hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 2,
        "num_attention_heads": 2, "num_key_value_heads": 2, "num_experts": 4, "num_experts_per_tok": 2,
        "horizon_lengths": [1, 8, 32, 64], "hidden_act": "silu", "rms_norm_eps": 1e-6, "rope_theta": 10000,
        "max_position_embeddings": 4096, "use_dense": False,
    },
    "chronos-t5": _T5,
    "chronos-bolt": _T5 | {"initializer_factor": 0.3},
    "chronos-2": _T5 | {"initializer_factor": 0.3},
    "chronos-3": _T5,
    "timesfm-2.0": {
        "hidden_size": 16, "intermediate_size": 16, "head_dim": 8, "num_attention_heads": 2, "num_hidden_layers": 1,
    },
    "timesfm-2.5": {
        "hidden_size": 16, "intermediate_size": 16, "head_dim": 8, "num_attention_heads": 2, "num_hidden_layers": 1,
        "num_key_value_heads": 2,
    },
}  # fmt: skip


def random_tensors(shapes):
    """Every tensor is random, biases and norms too, and depends on its name and shape alone."""
    tensors = {}
    for name, shape in shapes.items():
        values = np.random.RandomState(zlib.crc32(name.encode())).standard_normal(shape).astype(np.float32)
        is_gain = len(shape) == 1 and name.endswith("weight")
        tensors[name] = torch.from_numpy(1 + 0.2 * values if is_gain else values * 0.7 / float(np.sqrt(shape[-1])))
    return tensors


def write_tensors(folder, config, shapes):
    folder.mkdir(parents=True)
    (folder / "config.json").write_text(json.dumps(config))
    save_file(random_tensors(shapes), folder / "model.safetensors")
    return folder


def write_checkpoint(kind, folder, config=None, chronos_config=None):
    """`kind` is a key of `TINY`."""
    config = config or TINY[kind]
    torch.manual_seed(0)
    if kind.startswith(("chronos", "timesfm")):
        model = _chronos(kind, config, chronos_config or {}) if kind.startswith("chronos") else _timesfm(kind, config)
        model.save_pretrained(folder)
        return folder
    from lowtide.modelling.moment import Moment
    from lowtide_tsfm.families.sundial import SundialNetwork
    from lowtide_tsfm.families.time_moe import TimeMoeNetwork

    with torch.device("meta"):
        network = {"moment": Moment, "sundial": SundialNetwork, "time-moe": TimeMoeNetwork}[kind](config)
    return write_tensors(folder, config, {name: tuple(value.shape) for name, value in network.state_dict().items()})


def _timesfm(kind, sizes):
    import transformers

    if kind == "timesfm-2.0":
        return transformers.TimesFmModelForPrediction(transformers.TimesFmConfig(**sizes))
    return transformers.TimesFm2_5ModelForPrediction(transformers.TimesFm2_5Config(**sizes))


def _chronos(kind, sizes, overrides):
    from chronos.chronos2.config import Chronos2CoreConfig
    from chronos.chronos2.model import Chronos2Model
    from chronos.chronos3.config import Chronos3Config
    from chronos.chronos3.model import Chronos3Model
    from chronos.chronos_bolt import ChronosBoltModelForForecasting
    from transformers import T5Config, T5ForConditionalGeneration

    if kind == "chronos-t5":
        settings = {
            "tokenizer_class": "MeanScaleUniformBins", "tokenizer_kwargs": {"low_limit": -3.0, "high_limit": 3.0},
            "n_tokens": 96, "n_special_tokens": 2, "pad_token_id": 0, "eos_token_id": 1, "use_eos_token": True,
            "model_type": "seq2seq", "context_length": 72, "prediction_length": 24, "num_samples": 4,
            "temperature": 1.0, "top_k": 50, "top_p": 1.0,
        } | overrides  # fmt: skip
        config = T5Config(**sizes, vocab_size=settings["n_tokens"], decoder_start_token_id=0, chronos_config=settings)
        return T5ForConditionalGeneration(config)
    if kind == "chronos-bolt":
        settings = _PATCHED | {"prediction_length": 64, "use_reg_token": True} | overrides
        pipeline = {"chronos_pipeline_class": "ChronosBoltPipeline", "chronos_config": settings}
        return ChronosBoltModelForForecasting(T5Config(**sizes, vocab_size=2, decoder_start_token_id=0, **pipeline))
    settings = _PATCHED | {"output_patch_size": 16, "max_output_patches": 8, "use_arcsinh": True, "use_reg_token": True}
    if kind == "chronos-2":
        pipeline = {"chronos_pipeline_class": "Chronos2Pipeline", "chronos_config": settings | overrides}
        return Chronos2Model(Chronos2CoreConfig(**sizes, **pipeline))
    return Chronos3Model(Chronos3Config(**sizes, chronos_config=settings | overrides))
