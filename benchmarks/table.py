"""Each figure on one line, beside its baseline and its target."""


def row(what, ours, baseline=None, unit="", against="", at_most=None):
    line = f"{what:52} {ours:9.4g} {unit:3}"
    if baseline is not None:
        line += f" {ours / baseline:8.3g}x {against} ({baseline:.4g} {unit})"
    if at_most is not None:
        line += f"; target {at_most:g}x {'met' if ours <= at_most * baseline else 'MISSED'}"
    print(line, flush=True)
