"""Seeded random mixtures of experts. Run by transformers 4 and by 5."""

import json
import sys
from pathlib import Path

import torch
import transformers
from architectures import BASE, WINDOW, config_of, load, results_of, rewrite_tensors
from common import randomise, write_expected
from transformers import AutoModelForCausalLM

FEW = BASE | {"num_experts_per_tok": 2, "intermediate_size": 32}
QWEN = FEW | {"num_experts": 8, "moe_intermediate_size": 24, "head_dim": 24}
MIXTRAL = FEW | WINDOW | {"num_local_experts": 8}
YARN = {"rope_type": "yarn", "factor": 8.0, "original_max_position_embeddings": 32}
# An expert is as wide inside as out, as in the real ones, so a shape cannot tell a transpose.
GPT_OSS = MIXTRAL | {"head_dim": 24, "intermediate_size": 64, "num_experts_per_tok": 3}
GPT_OSS |= {"rope_scaling": YARN | {"truncate": False}}
WIDE = QWEN | {"num_experts": 64, "num_experts_per_tok": 4, "norm_topk_prob": True}
WIDE |= {"hidden_size": 128, "moe_intermediate_size": 64}
SOME_DENSE = {"num_hidden_layers": 6, "decoder_sparse_step": 2, "mlp_only_layers": [3]}

CASES = {
    "mixtral": ("mixtral", MIXTRAL),
    "qwen3-moe": ("qwen3_moe", QWEN | WINDOW | {"use_sliding_window": True}),
    "qwen3-moe-some-dense": ("qwen3_moe", QWEN | SOME_DENSE | {"norm_topk_prob": True}),
    "gpt-oss": ("gpt_oss", GPT_OSS),
    "gpt-oss-mxfp4": ("gpt_oss", GPT_OSS),
    "wide": ("qwen3_moe", WIDE),
}
# Only transformers 5 can save these families' experts as the stacks that it holds them in.
if not transformers.__version__.startswith("4."):
    CASES |= {f"{name}-stacked": CASES[name] for name in ["mixtral", "wide"]}


def with_mxfp4_experts(tensors: dict) -> dict:
    """Any bytes are valid blocks, so these are random too."""
    for name in [name for name in tensors if name.endswith(("gate_up_proj", "down_proj"))]:
        experts, inputs, outputs = tensors.pop(name).shape
        groups = (experts, outputs, inputs // 32)
        tensors[f"{name}_blocks"] = torch.randint(256, (*groups, 16), dtype=torch.uint8)
        tensors[f"{name}_scales"] = torch.randint(121, 126, groups, dtype=torch.uint8)
    return tensors


def choices_of(model: torch.nn.Module, ids: list[int]) -> list[torch.Tensor]:
    """For each layer, each token's experts."""
    scores = model(torch.tensor([ids]), output_router_logits=True).router_logits
    return [layer.topk(model.config.num_experts_per_tok).indices for layer in scores]


@torch.no_grad()
def write_case(folder: Path, model_type: str, settings: dict, seed: int) -> None:
    model = AutoModelForCausalLM.from_config(config_of(model_type, **settings))
    randomise(model, seed)
    for name, stack in model.named_parameters():
        if stack.ndim == 3:
            # gpt-oss's gates must be large enough to be clamped.
            stack.normal_(std=0.5 if model_type == "gpt_oss" and "gate" in name else 0.15)
    options = {"save_original_format": False} if folder.name.endswith("stacked") else {}
    model.to(torch.bfloat16).save_pretrained(folder, **options)

    if folder.name.endswith("mxfp4"):
        rewrite_tensors(folder, with_mxfp4_experts)
        config = json.loads((folder / "config.json").read_text())
        config["quantization_config"] = {"quant_method": "mxfp4"}
        (folder / "config.json").write_text(json.dumps(config))
        model = load(folder, quantization_config=transformers.Mxfp4Config(dequantize=True))
    else:
        model = load(folder)
    results = results_of(model)
    if folder.name.startswith("wide"):
        ids = results["prompt"].tolist() + results["greedy"].tolist()
        results["choices"] = choices_of(model, ids)
    write_expected(folder, **results)


if __name__ == "__main__":
    for seed, (name, (model_type, settings)) in enumerate(CASES.items()):
        write_case(Path(sys.argv[1]) / name, model_type, settings, seed)
