"""Whether an estimate is to be believed. One process and an agent drive the same `judge`.

`intake` takes readings in and notices `events`. `residuals` tests each reading against the rest,
`flags` says which are bad, and `diagnosis` identifies the cause. `verdict` turns that into words.
"""
