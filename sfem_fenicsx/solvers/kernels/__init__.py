"""FFCx's kernels for any form or expression, compiled with one sample in each SIMD lane."""
