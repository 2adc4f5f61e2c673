"""What the kernels are written with: Numba's marks and its cache (`jit`), small matrices (`linalg`), and `simd`."""
