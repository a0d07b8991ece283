"""Builds the C kernels. They are optional: without a compiler the package still installs."""

from pathlib import Path

from setuptools import Extension, setup

KERNELS = Path("ddqueue/kernels")

setup(
    ext_modules=[
        Extension(
            f"ddqueue.kernels._{source.stem}",
            [source.as_posix()],
            depends=[header.as_posix() for header in KERNELS.glob("*.h")],
            extra_compile_args=["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"],
            libraries=["m"],
            optional=True,
        )
        for source in sorted(KERNELS.glob("*.c"))
    ]
)
