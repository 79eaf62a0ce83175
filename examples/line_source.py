"""A source of your own: it reads lines of `TAG VALUE` from a file that another program rewrites.

docs/reference/sources.md says how to install it.
"""

import asyncio


async def read(options, meters):
    while True:
        text = await asyncio.to_thread(options["file"].read_text)
        values = dict(line.split() for line in text.splitlines() if line.strip())
        for meter in meters:
            tag = meter["tag"]
            yield meter, float(values[tag]) if tag in values else f"the file has no {tag}"
        await asyncio.sleep(options.get("interval_s", 1))
