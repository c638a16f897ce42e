"""The instructions that compiled code may use on numba's target processor."""

from functools import cache

import llvmlite.binding as llvm

# For each x86 feature that our loops ask about, or that brings one: the features that it implies.
_IMPLIED = {
    "avx": ("sse2",),
    "avx2": ("avx",),
    "avxvnni": ("avx2",),
    "avx512f": ("avx2",),
    "avx512bw": ("avx512f",),
    "avx512vl": ("avx512f",),
    "avx512vnni": ("avx512f",),
}
# A sum of products of bytes, for which LLVM uses Arm's dot product if the processor has it.
_DOT_PRODUCT = """
declare i32 @llvm.vector.reduce.add.v16i32(<16 x i32>)
define i32 @dot(<16 x i8> %a, <16 x i8> %b) {
  %x = sext <16 x i8> %a to <16 x i32>
  %y = sext <16 x i8> %b to <16 x i32>
  %products = mul <16 x i32> %x, %y
  %total = call i32 @llvm.vector.reduce.add.v16i32(<16 x i32> %products)
  ret i32 %total
}
"""


@cache
def target_features(triple: str, cpu: str, features: str) -> frozenset[str]:
    """The features of a target, as numba's ``magic_tuple`` names it, with the implied ones."""
    found = {"sse2"} if triple.startswith("x86_64") else set()
    for sign, name in ((entry[0], entry[1:]) for entry in features.split(",") if entry):
        if sign == "+":
            found |= _with_implied(name)
        else:
            found = {other for other in found if name not in _with_implied(other)}
    if triple.startswith(("aarch64", "arm64")):
        # llvmlite leaves this feature out of its list, but LLVM knows it from the CPU's name.
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features)
        if "sdot" in machine.emit_assembly(llvm.parse_assembly(_DOT_PRODUCT)):
            found.add("dotprod")
    return frozenset(found)


def _with_implied(name: str) -> set[str]:
    return {name}.union(*map(_with_implied, _IMPLIED.get(name, ())))
