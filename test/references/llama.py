"""Seeded random Llamas. Run by transformers 4 and by 5, which spell their configs differently."""

import sys
from pathlib import Path

import torch
import transformers
from common import greedy, randomise, write_expected
from transformers import LlamaConfig, LlamaForCausalLM

BASE = {
    "vocab_size": 320,
    "hidden_size": 64,
    "intermediate_size": 160,
    "num_hidden_layers": 3,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 256,
    "rms_norm_eps": 1e-2,
    "rope_theta": 500.0,
    "tie_word_embeddings": False,
    "bos_token_id": None,
    "eos_token_id": None,
}
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64}
LLAMA3 = {
    "rope_type": "llama3",
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}
# No width is a multiple of a vector register's, and heads do not add up to the model's width.
ODD = {
    "vocab_size": 301,
    "hidden_size": 54,
    "intermediate_size": 131,
    "num_attention_heads": 3,
    "num_key_value_heads": 1,
    "head_dim": 14,
    "attention_bias": True,
    "mlp_bias": True,
    "hidden_act": "gelu_pytorch_tanh",
}

CASES = {
    "f32-shards": (torch.float32, {}),
    "bf16-tied": (torch.bfloat16, {"tie_word_embeddings": True}),
    "f16-odd": (torch.float16, ODD),
    "no-gqa": (torch.bfloat16, {"num_key_value_heads": 4}),
    "linear": (torch.bfloat16, {"rope_scaling": {"type": "linear", "factor": 3.0}}),
    "llama3": (torch.bfloat16, {"rope_scaling": LLAMA3}),
    "yarn": (torch.bfloat16, {"rope_scaling": YARN}),
    "yarn-mscale": (
        torch.bfloat16,
        {"rope_scaling": YARN | {"mscale": 2.0, "mscale_all_dim": 0.5, "truncate": False}},
    ),
    "yarn-betas": (
        torch.bfloat16,
        {"rope_scaling": YARN | {"attention_factor": 1.4, "beta_fast": 4.0, "beta_slow": 0.5}},
    ),
}


@torch.no_grad()
def write_case(folder: Path, dtype: torch.dtype, changes: dict, seed: int) -> None:
    settings = {key: dict(v) if isinstance(v, dict) else v for key, v in (BASE | changes).items()}
    model = LlamaForCausalLM(LlamaConfig(**settings))
    randomise(model, seed)
    shard_size = "150KB" if "shards" in folder.name else "1GB"
    model.to(dtype).save_pretrained(folder, max_shard_size=shard_size)

    model = LlamaForCausalLM.from_pretrained(folder, dtype=torch.float32).eval()
    prompt = torch.randint(model.config.vocab_size, (1, 90))
    batch = torch.randint(model.config.vocab_size, (3, 11))
    mask = torch.tensor([[1] * 11, [0] * 4 + [1] * 7, [1] * 5 + [0] * 6])
    write_expected(
        folder,
        transformers=transformers.__version__,
        prompt=prompt[0],
        logits=model(prompt).logits,
        greedy=greedy(model, prompt[0].tolist(), 12),
        padded={"ids": batch, "mask": mask, "logits": model(batch, attention_mask=mask).logits},
    )


if __name__ == "__main__":
    for seed, (name, (dtype, changes)) in enumerate(CASES.items()):
        write_case(Path(sys.argv[1]) / name, dtype, changes, seed)
