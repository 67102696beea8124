"""Seeded random models of each dense family. Run by transformers 4 and by 5."""

import copy
import json
import sys
from collections.abc import Callable
from pathlib import Path

import torch
import transformers
from common import randomise, write_expected
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModel, AutoModelForCausalLM, AutoModelForMaskedLM

VOCABULARY = 160
PROMPT_TOKENS = 40
NO_SPECIAL_TOKENS = {"bos_token_id": None, "eos_token_id": None, "pad_token_id": None}
SIZES = {
    "vocab_size": VOCABULARY,
    "hidden_size": 64,
    "intermediate_size": 96,
    "num_hidden_layers": 3,
    "num_attention_heads": 4,
}
BASE = SIZES | NO_SPECIAL_TOKENS
BASE |= {"num_key_value_heads": 2, "max_position_embeddings": 256, "rms_norm_eps": 1e-2}
WINDOW = {"sliding_window": 7}
QWEN_WINDOW = WINDOW | {"use_sliding_window": True, "max_window_layers": 1}
GEMMA = BASE | WINDOW | {"head_dim": 24, "query_pre_attn_scalar": 10}
MANY_HEADS = {"hidden_size": 72, "num_attention_heads": 18, "num_key_value_heads": 9, "head_dim": 8}
GEMMA3 = GEMMA | {
    "sliding_window_pattern": 3,
    "rope_theta": 900.0,
    "rope_local_base_freq": 50.0,
    "rope_scaling": {"rope_type": "linear", "factor": 8.0},
}
VISION = {
    "hidden_size": 8,
    "intermediate_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 1,
    "image_size": 4,
    "patch_size": 2,
}
MULTIMODAL = {"text_config": GEMMA3, "vision_config": VISION, "mm_tokens_per_image": 4}
GPT2 = NO_SPECIAL_TOKENS | {"vocab_size": VOCABULARY, "n_embd": 48, "n_layer": 3, "n_head": 4}
GPT2 |= {"n_positions": 64, "layer_norm_epsilon": 1e-2}


def longrope(original_length: int) -> dict:
    factors = {"short_factor": [1, 1.1, 1.2, 1.5, 2, 3], "long_factor": [1.3, 2, 4, 8, 9, 20]}
    return BASE | {
        "partial_rotary_factor": 0.75,
        "original_max_position_embeddings": original_length,
        "rope_scaling": {"type": "longrope"} | factors,
    }


CASES = {
    "mistral": ("mistral", BASE | WINDOW | {"head_dim": 12}),
    "mistral-no-window": ("mistral", BASE | {"sliding_window": None}),
    "qwen2": ("qwen2", BASE | QWEN_WINDOW),
    "qwen2-unused-window": ("qwen2", BASE | QWEN_WINDOW | {"use_sliding_window": False}),
    "qwen3": ("qwen3", BASE | QWEN_WINDOW | {"head_dim": 24, "tie_word_embeddings": True}),
    "gemma2": ("gemma2", GEMMA | {"attn_logit_softcapping": 5.0, "final_logit_softcapping": 4.0}),
    "gemma3-text": ("gemma3_text", GEMMA3 | {"tie_word_embeddings": False}),
    "gemma3": ("gemma3", MULTIMODAL),
    "gemma3-renamed": ("gemma3", MULTIMODAL),
    "phi3": ("phi3", BASE | WINDOW),
    "phi3-long": ("phi3", longrope(PROMPT_TOKENS - 1)),
    "phi3-turning-long": ("phi3", longrope(PROMPT_TOKENS + 3)),
    "gpt2": ("gpt2", GPT2),
    "gpt2-bare": ("gpt2", GPT2 | {"n_inner": 70, "scale_attn_by_inverse_layer_idx": True}),
    "gemma2-many-heads": ("gemma2", GEMMA | MANY_HEADS | {"attn_logit_softcapping": 5.0}),
}

RENAMED = {
    "gemma3-renamed": lambda name: name.replace("language_model.model.", "model.language_model."),
    "gpt2-bare": lambda name: name.removeprefix("transformer."),
}

# Configs in the style of the published ones, which are older than most of the keys.
TERSE_SIZES = SIZES | {"hidden_size": 1024, "num_attention_heads": 32, "num_hidden_layers": 30}
STRETCHED = {"rope_scaling": {"rope_type": "linear", "factor": 8.0}}
TERSE = [
    *(
        {"model_type": name} | TERSE_SIZES
        for name in ["mistral", "mixtral", "qwen2", "qwen3", "qwen3_moe", "phi3", "gpt_oss"]
    ),
    *({"model_type": name} for name in ["gemma2", "gemma3_text", "gpt2"]),
    {"model_type": "qwen2", "use_sliding_window": True} | TERSE_SIZES,
    {"model_type": "gemma3", "text_config": {"sliding_window": 1024} | STRETCHED},
]


def config_of(model_type: str, **settings: object) -> transformers.PretrainedConfig:
    return AutoConfig.for_model(model_type, **copy.deepcopy(settings))


def rewrite_tensors(folder: Path, change: Callable[[dict], dict]) -> None:
    path = folder / "model.safetensors"
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    save_file(change(tensors), path, metadata={"format": "pt"})


def load(folder: Path, **options: object) -> torch.nn.Module:
    # Only the eager attention has soft caps and sinks.
    model, found = AutoModelForCausalLM.from_pretrained(
        folder,
        dtype=torch.float32,
        attn_implementation="eager",
        output_loading_info=True,
        **options,
    )
    assert not found["missing_keys"], found
    return model.float().eval()


@torch.no_grad()
def results_of(model: torch.nn.Module, new_tokens: int = 10) -> dict:
    """Every greedy token comes from a whole pass, so that no cache has a say in it."""
    ids = prompt = torch.randint(VOCABULARY, (1, PROMPT_TOKENS))
    for _ in range(new_tokens):
        ids = torch.cat([ids, model(ids, use_cache=False).logits[:, -1:].argmax(-1)], 1)
    batch = torch.randint(VOCABULARY, (3, 13))
    mask = torch.tensor([[1] * 13, [0] * 4 + [1] * 9, [1] * 3 + [0] * 10])
    return {
        "transformers": transformers.__version__,
        "prompt": prompt[0],
        "logits": model(prompt).logits,
        "greedy": ids[0, PROMPT_TOKENS:],
        "padded": {"ids": batch, "mask": mask, "logits": model(batch, attention_mask=mask).logits},
    }


def write_decoder(folder: Path, model_type: str, settings: dict, seed: int) -> None:
    model = AutoModelForCausalLM.from_config(config_of(model_type, **settings))
    randomise(model, seed)
    model.to(torch.bfloat16).save_pretrained(folder)
    write_expected(folder, **results_of(load(folder)))
    if rename := RENAMED.get(folder.name):
        rewrite_tensors(folder, lambda old: {rename(name): old[name] for name in old})


@torch.no_grad()
def write_encoder(folder: Path, auto_class: type) -> None:
    settings = {"max_position_embeddings": 25, "type_vocab_size": 1, "layer_norm_eps": 1e-2}
    model = auto_class.from_config(config_of("xlm-roberta", **SIZES, **settings))
    randomise(model, seed=1)
    model.save_pretrained(folder)

    model = AutoModel.from_pretrained(folder, dtype=torch.float32).eval()
    mask = torch.tensor([[1] * 23, [1] * 9 + [0] * 14, [0] * 3 + [1] * 20])
    ids = torch.randint(2, VOCABULARY, mask.shape).where(mask == 1, model.config.pad_token_id)
    hidden = model(ids, attention_mask=mask).last_hidden_state
    write_expected(folder, ids=ids, mask=mask, hidden=hidden)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    for seed, (name, (model_type, settings)) in enumerate(CASES.items()):
        write_decoder(root / name, model_type, settings, seed)
    write_encoder(root / "xlm-roberta", AutoModel)
    write_encoder(root / "xlm-roberta-with-head", AutoModelForMaskedLM)
    spelled_out = [json.loads(config_of(**terse).to_json_string(use_diff=False)) for terse in TERSE]
    write_expected(root / "defaults", terse=TERSE, spelledOut=spelled_out)
