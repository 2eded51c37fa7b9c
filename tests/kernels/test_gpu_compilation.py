"""The GPU kernels compile for Ampere and Hopper, which needs no GPU, and stay in their registers."""

import re
import subprocess
import sys

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="Triton is made for Linux"),
]

ARCHITECTURES = (80, 90)
MAX_SPILLED_REGISTERS = 16


@pytest.fixture
def spilled_registers(tmp_path):
    """Compiles a kernel, and gives how many of a thread's registers lie in memory."""
    import triton
    from triton.backends.compiler import GPUTarget

    def compile_kernel(kernel, architecture, pointers, constants, **options):
        """`pointers` has the element type of each tensor argument. The other arguments are integers."""
        types = dict.fromkeys(kernel.arg_names, "i32") | dict.fromkeys(constants, "constexpr")
        types |= {name: f"*{element}" for name, element in zip(kernel.arg_names, pointers, strict=False)}
        # torch aligns its tensors, and the launcher tells the compiler so.
        alignments = {(position,): [["tt.divisibility", 16]] for position in range(len(pointers))}
        source = triton.compiler.ASTSource(kernel, types, constants, alignments)
        compiled = triton.compile(source, GPUTarget("cuda", architecture, 32), options)
        (tmp_path / "kernel.cubin").write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "kernel.cubin"]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return int(re.search(r"STACK:(\d+)", usage)[1]) // 4

    return compile_kernel


USUAL_SIZES = [(n, precision) for n in (12, 20, 56) for precision in ("ieee", "tf32", "bfloat16")]


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(("n", "precision"), [*USUAL_SIZES, (32, "float16"), (105, "tf32")])
def test_layers(spilled_registers, architecture, n, precision):
    from conveyor.kernels.gpu import layers

    tile = layers.tiling(n, precision)
    constants = {
        "n": n,
        "tile_rows": tile.rows,
        "tile_features": tile.features,
        "tile_neurons": tile.neurons,
        "precision": precision,
    }
    pointers = ["fp32", "fp32", "fp32", "i32", "fp32", "fp32"]
    spilled = spilled_registers(
        layers.stack, architecture, pointers, constants, num_warps=tile.warps, num_stages=1
    )
    assert spilled <= MAX_SPILLED_REGISTERS


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(
    ("n", "dtype", "has_surfaces"), [(20, "fp32", False), (200, "fp64", False), (56, "fp32", True)]
)
def test_the_papers_neurons(spilled_registers, architecture, n, dtype, has_surfaces):
    from conveyor.kernels.gpu import paper

    tile_rows, tile_features = paper.tile_shape(n)
    constants = {
        "n": n,
        "tile_rows": tile_rows,
        "tile_features": tile_features,
        "has_surfaces": has_surfaces,
    }
    pointers = [dtype, dtype, dtype, "i32", dtype, dtype]
    assert spilled_registers(paper.stack, architecture, pointers, constants) <= MAX_SPILLED_REGISTERS


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("dtype", ["fp32", "fp64"])
def test_the_coding_and_the_relations(spilled_registers, architecture, dtype):
    from conveyor.kernels.gpu import coding, relations

    pointers = [dtype, dtype, "i64", dtype, dtype, "i32", dtype, dtype, dtype]
    assert spilled_registers(coding.encode_kernel, architecture, pointers, {}) <= MAX_SPILLED_REGISTERS

    pointers = [dtype, "i64", dtype, dtype, "i32", dtype, dtype, dtype, dtype]
    constants = {"df": 4.0, "floor_share": 0.01}
    assert (
        spilled_registers(coding.decode_kernel, architecture, pointers, constants) <= MAX_SPILLED_REGISTERS
    )

    pointers = [dtype, "u1", dtype, "i64", dtype, dtype, dtype, dtype]
    constants = dict(
        zip(("tile_rows", "tile_relations", "tile_members"), relations.tile_shape(4, 8), strict=True)
    )
    assert (
        spilled_registers(relations.project_kernel, architecture, pointers, constants)
        <= MAX_SPILLED_REGISTERS
    )
