"""One pass through Chronos-2's published layers, for a padded batch of [series, row, step].

It gives what the library's does. That one attends across all the rows of a batch, which costs their square. It also
masks neither horizons nor rows, and reads values in Python, which a CUDA graph cannot.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.checkpoint import checkpoint

# Not cuDNN's, which torch prefers on new GPUs, and which stops to plan for every new shape.
_ATTENTION_KERNELS = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]


def forecast_quantiles(model: Any, behind: Tensor, ahead: Tensor, rows: Tensor, horizons: Tensor) -> Tensor:
    """[series, level, step] for each series' first row.

    `behind` and `ahead` are whole patches, with NaN for what is unknown or padding. `rows` and `horizons` give how
    many rows, and patches ahead, each series really has.
    """
    config = model.chronos_config
    patch = config.input_patch_size
    scaled, (mean, spread) = model.instance_norm(behind)
    values = torch.cat([scaled, model.instance_norm(ahead, (mean, spread))[0]], -1)
    known = ~values.isnan()
    times = torch.arange(-behind.shape[-1], ahead.shape[-1], device=values.device) / config.time_encoding_scale
    parts = (times.expand_as(values), values.nan_to_num(), known.float())
    tokens = model.input_patch_embedding(torch.cat([part.unflatten(-1, (-1, patch)) for part in parts], -1)).float()

    series, row_count, _, width = tokens.shape
    past = behind.shape[-1] // patch
    future = ahead.shape[-1] // patch
    separator = model.shared.weight[model.config.reg_token_id].expand(series, row_count, 1, width)
    tokens = torch.cat([tokens[:, :, :past], separator, tokens[:, :, past:]], 2)

    is_asked = torch.arange(1 + future, device=rows.device) <= horizons[:, None, None]
    is_seen = torch.unflatten(known, -1, (-1, patch))[:, :, :past].any(-1)
    in_time = torch.cat([is_seen, is_asked.expand(-1, row_count, -1)], -1)
    in_group = (in_time & (torch.arange(row_count, device=rows.device) < rows[:, None])[..., None]).mT
    in_group = in_group | ~in_group.any(-1, keepdim=True)  # Attention to nothing would give NaN.

    blocks = model.encoder.block
    frequencies = blocks[0].layer[0].self_attention.rope_embed.inv_freq
    angles = (torch.arange(tokens.shape[2], device=rows.device)[:, None] * frequencies).repeat(1, 2)
    rotation = angles.cos(), angles.sin()
    for block in blocks:
        wanted = future if block is blocks[-1] else tokens.shape[2]
        arguments = block, tokens, in_time, in_group.contiguous(), rotation, wanted
        # Computed again for the gradient, as a batch's activations would take tens of gigabytes.
        tokens = checkpoint(_block, *arguments, use_reentrant=False) if tokens.requires_grad else _block(*arguments)

    with torch.autocast(tokens.device.type, enabled=False):  # Half precision would round the forecast itself.
        quantiles = model.output_patch_embedding(_normed(model.encoder.final_layer_norm, tokens[:, 0]))
    quantiles = quantiles.unflatten(-1, (-1, patch)).transpose(1, 2).flatten(2)
    unscaled: Tensor = model.instance_norm.inverse(quantiles, (mean[:, :1], spread[:, :1]))
    return unscaled


def _block(
    block: Any, tokens: Tensor, in_time: Tensor, in_group: Tensor, rotation: tuple[Tensor, Tensor], wanted: int
) -> Tensor:
    """The last `wanted` of `tokens` [series, row, token, width], after attention in time, then across rows."""
    over_time, across_rows, feed = block.layer
    attention = over_time.self_attention
    normed = _normed(over_time.layer_norm, tokens).flatten(0, 1)
    queries = _rotated(_heads(attention, attention.q(normed[:, -wanted:])), *rotation)
    keys = _rotated(_heads(attention, attention.k(normed)), *rotation)
    attended = _attend(attention, queries, keys, normed, in_time)
    tokens = tokens[:, :, -wanted:] + over_time.dropout(attended).unflatten(0, tokens.shape[:2])

    attention = across_rows.self_attention
    normed = _normed(across_rows.layer_norm, tokens)
    if tokens.shape[1] == 1:  # A lone row attends to itself, whatever its query and key.
        attended = attention.o(attention.v(normed))
    else:
        normed = normed.transpose(1, 2).flatten(0, 1)
        queries, keys = (_heads(attention, project(normed)) for project in (attention.q, attention.k))
        attended = _attend(attention, queries, keys, normed, in_group[:, -wanted:])
        attended = torch.unflatten(attended, 0, (-1, wanted)).transpose(1, 2)
    tokens = tokens + across_rows.dropout(attended)
    fed: Tensor = tokens + feed.dropout(feed.mlp(_normed(feed.layer_norm, tokens)))
    return fed


def _attend(attention: Any, queries: Tensor, keys: Tensor, normed: Tensor, visible: Tensor) -> Tensor:
    values = _heads(attention, attention.v(normed))
    mask = visible.flatten(0, 1)[:, None, None]
    with sdpa_kernel(_ATTENTION_KERNELS):
        attended = functional.scaled_dot_product_attention(queries, keys, values, mask, scale=1.0)
    merged: Tensor = attention.o(attended.transpose(1, 2).flatten(2))
    return merged


def _heads(attention: Any, states: Tensor) -> Tensor:
    return torch.unflatten(states, -1, (attention.n_heads, -1)).transpose(1, 2)


def _rotated(states: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
    """Rotary positions, for states that end with the last token."""
    count = states.shape[2]
    first, second = states.chunk(2, -1)
    turned = torch.cat([-second, first], -1)
    return torch.addcmul(states * cosines[-count:].to(states.dtype), turned, sines[-count:].to(states.dtype))


def _normed(norm: Any, tokens: Tensor) -> Tensor:
    return functional.rms_norm(tokens, tokens.shape[-1:], norm.weight, norm.variance_epsilon)
