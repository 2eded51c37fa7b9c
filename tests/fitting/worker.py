"""One of two processes of test_distributed.py."""

import os
import sys
from pathlib import Path

import lightning
import torch
from support import CATEGORIES, METHODS, curve, mixed, punch, punch_mixed, quick_fit

import conveyor
from conveyor.cli.runs.processes import end_process_group
from conveyor.metrics import RMSE

folder = Path(sys.argv[1])
job = sys.argv[2]
fabric = lightning.Fabric(accelerator="cpu", devices=2, strategy="ddp")
fabric.launch()
rank = fabric.global_rank
x = punch(curve(90))
if job == "die":
    fabric.barrier()
    if rank == 1:
        os._exit(3)
    quick_fit(x, "linear", fabric=fabric)
else:
    for method, split_at in zip(METHODS, (20, 0, 61, 90, 33, 47), strict=True):
        shard = x[split_at:] if rank else x[:split_at]
        model = quick_fit(iter(shard.split(25) if len(shard) else ()), method, fabric=fabric)
        conveyor.save(model, folder / f"{method}{rank}")
    table = punch_mixed(mixed(200))
    shard = (table[130:] if rank else table[:130]).split(45)
    conveyor.save(
        quick_fit(iter(shard), "auto", categories=CATEGORIES, fabric=fabric), folder / f"mixed{rank}"
    )
    metric = RMSE()
    rows = slice(7, None) if rank else slice(7)
    metric.update(x[rows], curve(90, seed=1)[rows], ~x[rows].isnan())
    torch.save(metric.compute(), folder / f"rmse{rank}")
    end_process_group(fabric)
