"""Processors, interpreters and file systems other than those at hand."""

import shutil
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import llvmlite.binding as llvm
import pytest
from llvmlite import ir

import skgeograph
from skgeograph.engine.neighbors._simd import _Emitter
from skgeograph.utils import parallel
from skgeograph.utils.processor import target_features

ARM, X86 = "aarch64-unknown-linux-gnu", "x86_64-unknown-linux-gnu"


def python(code, folder=None):
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True).split()


@pytest.mark.parametrize(
    ("triple", "cpu", "features", "instruction"),
    [
        (ARM, "neoverse-n1", "+neon,+fp-armv8", "sdot"),
        ("arm64-apple-darwin", "apple-m1", "", "sdot"),
        (ARM, "cortex-a72", "+neon", "mla"),
        (X86, "generic", "+avx2", "vpmaddubsw"),
        (X86, "generic", "+avx512bw", "vpmaddubsw"),
        (X86, "generic", "+avx512vnni", "vpmaddubsw"),
        (X86, "generic", "+avx512bw,+avxvnni", "vpmaddubsw"),
        (X86, "generic", "+avx512bw,+avx512vnni", "vpdpbusd"),
        (X86, "generic", "+avxvnni", "vpdpbusd"),
        (X86, "generic", "+avx2,-avx", "psrad"),
    ],
)
def test_bytes_are_multiplied_by_the_targets_own_instruction(triple, cpu, features, instruction):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features)
    except RuntimeError:
        pytest.skip("this llvmlite cannot compile for that processor")
    context, found = SimpleNamespace(), target_features(triple, cpu, features)
    words = ir.VectorType(ir.IntType(32), _Emitter(context, None, found).lanes)
    function = ir.Function(ir.Module(), ir.FunctionType(words, [words] * 3), "product")
    emitter = _Emitter(context, ir.IRBuilder(function.append_basic_block()), found)
    emitter.ret(emitter.add_byte_products(function.args[0], [function.args[1:]]))
    assert instruction in machine.emit_assembly(llvm.parse_assembly(str(function.module)))


def test_a_thread_shares_its_work_after_the_main_thread_has_ended():
    code = """
import threading
from skgeograph.utils.parallel import in_background, run_all
def work():
    threading.main_thread().join()
    print(sum(run_all(abs, range(-9, 0), 2)), in_background(lambda: 7)())
threading.Thread(target=work).start()
"""
    assert python(code) == ["45", "7"]


def test_work_is_done_where_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    monkeypatch.setattr(parallel, "_pool", parallel._pool.__wrapped__)
    assert parallel.run_all(abs, range(-20, 0), 2) == list(range(20, 0, -1))
    assert parallel.in_background(lambda: 7)() == 7


def test_files_that_are_no_modules_do_not_stop_the_import(tmp_path):
    package = tmp_path / "skgeograph"
    shutil.copytree(
        Path(skgeograph.__file__).parent, package, ignore=shutil.ignore_patterns("*.nb?")
    )
    for name in ("._jit.py", "jit (conflicted copy).py"):
        (package / "utils" / name).write_bytes(b"\0\5\x16\7\xb0\xff")
    code = "import skgeograph, os; print(os.path.samefile(skgeograph.__path__[0], 'skgeograph'))"
    assert python(code, tmp_path) == ["True"]
