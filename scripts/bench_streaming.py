"""Measures `rex run` and `rex convert` on the reference model, with nginx. Linux only.

Bytes are nginx's count, and memory and disk writes are the kernel's. The weights are synthetic:
Llama-3.2-1B's shape, filled with seeded random bf16. Run `npm test` once first.

    .venv/bin/python scripts/bench_streaming.py
"""

import json
import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MODEL = ROOT / ".cache" / "reference-model"
GREEDY = MODEL / "greedy.json"
PROMPT = list(range(1000, 1032))
TOKENS = 9
BUDGETS = ["600MB", "32MiB"]
MOST_OF_FLOOR = 1.08
MOST_RSS_OVER_BUDGET = 280e6
MOST_ZSTD_SHARE = 0.68
MOST_CONVERSION_RSS = 400e6


def make_model() -> None:
    """Saves the model, with the tokens that transformers gives for it in float32."""
    os.environ |= {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "TQDM_DISABLE": "1"}
    import torch
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(0)
    config = LlamaConfig(
        vocab_size=128_256,
        hidden_size=2048,
        intermediate_size=8192,
        num_hidden_layers=16,
        num_attention_heads=32,
        num_key_value_heads=8,
        tie_word_embeddings=True,
        eos_token_id=None,
    )
    LlamaForCausalLM(config).to(torch.bfloat16).save_pretrained(MODEL)
    model = LlamaForCausalLM.from_pretrained(MODEL, dtype=torch.float32)
    ids = model.generate(torch.tensor([PROMPT]), max_new_tokens=TOKENS, do_sample=False)
    GREEDY.write_text(json.dumps(ids[0, len(PROMPT) :].tolist()))


@dataclass
class Nginx:
    url: str
    log: Path

    def bytes_sent(self) -> int:
        time.sleep(0.2)  # A request is logged after its last byte has gone.
        return sum(map(int, self.log.read_text().split()))


@contextmanager
def serve(model: Path) -> Iterator[Nginx]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    template = (ROOT / "test" / "support" / "nginx.conf").read_text()
    with tempfile.TemporaryDirectory() as folder:
        config = template.replace("@LISTEN@", str(port)).replace("@ROOT@", str(model))
        Path(folder, "nginx.conf").write_text(config)
        nginx = shutil.which("nginx") or "/usr/sbin/nginx"
        with subprocess.Popen([nginx, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as server:
            try:
                while not Path(folder, "nginx.pid").exists() and server.poll() is None:
                    time.sleep(0.01)
                yield Nginx(f"http://127.0.0.1:{port}", Path(folder, "access.log"))
            finally:
                server.terminate()


def rex(*arguments: object) -> dict:
    """The command's JSON, with its peak memory and what it wrote to the disk."""
    command = ["node", ROOT / "bin" / "rex.js", *map(str, arguments), "--json"]
    # Through pipes, so that not even its messages count as writes to the disk.
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        output, messages = process.stdout.read(), process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        sys.exit(messages.decode())
    return json.loads(output) | {"rss": usage.ru_maxrss * 1024, "written": usage.ru_oublock * 512}


def run_rex(nginx: Nginx, budget: str, tokens: int) -> dict:
    before = nginx.bytes_sent()
    ids = ",".join(map(str, PROMPT))
    result = rex("run", nginx.url, "--budget", budget, "--ids", ids, "--max-tokens", tokens)
    return result | {"sent": nginx.bytes_sent() - before}


def curl_rate(nginx: Nginx) -> float:
    command = ["curl", "--silent", "--noproxy", "*", "--output", os.devnull]
    command += ["--write-out", "%{speed_download}", f"{nginx.url}/model.safetensors"]
    return float(subprocess.check_output(command))


def measure(nginx: Nginx, budget: str, curl: float) -> bool:
    """Prints the figures for one budget, and tells whether they meet the targets."""
    first, whole = run_rex(nginx, budget, 1), run_rex(nginx, budget, TOKENS)
    metrics = whole["metrics"]
    per_token = (whole["sent"] - first["sent"]) / (TOKENS - 1)
    floor = metrics["modelBytes"] - metrics["budgetBytes"]
    over_budget = whole["rss"] - metrics["budgetBytes"]
    same_tokens = whole["ids"] == json.loads(GREEDY.read_text())
    rate = per_token * metrics["tokensPerSecond"]

    print(f"--budget {budget}")
    print(f"  bytes per token   {per_token / 1e6:.0f} MB, {per_token / floor:.3f} x the floor")
    print(f"  peak RSS          {whole['rss'] / 1e6:.0f} MB, budget + {over_budget / 1e6:.0f} MB")
    print(f"  written to disk   {whole['written']} bytes")
    print(f"  tokens            {'equal' if same_tokens else 'DIFFER from'} transformers'")
    print(f"  first token       {metrics['firstTokenMs'] / 1000:.1f} s")
    print(f"  tokens a second   {metrics['tokensPerSecond']:.2f}")
    print(f"  fetch rate        {rate / 1e9:.2f} GB/s, {rate / curl:.2f} x curl's")
    is_lean = per_token <= MOST_OF_FLOOR * floor and over_budget <= MOST_RSS_OVER_BUDGET
    return is_lean and same_tokens and whole["written"] == 0


def measure_conversion(compression: str, curl: float) -> bool:
    """Converts the model, and streams the result under the first budget."""
    with tempfile.TemporaryDirectory(dir=MODEL.parent) as folder:
        started = time.monotonic()
        result = rex("convert", MODEL, "--output", folder, "--compression", compression)
        share, seconds = result["storedBytes"] / result["modelBytes"], time.monotonic() - started
        print(f"converted with {compression}")
        print(f"  size              {share:.3f} of the source's, in {result['chunks']} chunks")
        print(f"  converting        {seconds:.0f} s, peak RSS {result['rss'] / 1e6:.0f} MB")
        with serve(Path(folder)) as server:
            streams_well = measure(server, BUDGETS[0], curl)
    is_small = compression != "zstd" or share <= MOST_ZSTD_SHARE
    return streams_well and is_small and result["rss"] < MOST_CONVERSION_RSS


if __name__ == "__main__":
    if not GREEDY.exists():
        # In another process: a child's peak RSS starts at its parent's, so this one stays small.
        maker = multiprocessing.Process(target=make_model)
        maker.start()
        maker.join()
    with serve(MODEL) as server:
        curl = max(curl_rate(server) for _ in range(3))  # The first may read from the disk.
        met = [measure(server, budget, curl) for budget in BUDGETS]
    met += [measure_conversion(compression, curl) for compression in ("none", "zstd", "lz4")]
    sys.exit(0 if all(met) else "A target was missed.")
