"""The flagger on the CPU. kernels/cuda/flagging.cu has a twin of each module."""
