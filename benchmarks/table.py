"""Each figure on one line, beside its baseline."""


def row(what, ours, baseline=None, unit="", against=""):
    line = f"{what:56} {ours:9.4g} {unit:3}"
    if baseline is not None:
        line += f" {ours / baseline:8.3g}x {against} ({baseline:.4g} {unit})"
    print(line, flush=True)
