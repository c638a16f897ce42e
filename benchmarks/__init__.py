"""Time, memory and answers beside the peers. Run ``python -m benchmarks --help``.

Each module without a leading underscore is a group: its docstring's first line describes it, and
its ``run(options)`` measures and prints.
"""
