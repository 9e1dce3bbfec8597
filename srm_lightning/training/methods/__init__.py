"""The networks, the loss and the evaluation of each stage of each training method.

Method `certified` is in `primal.py` and `dual.py`. Method `paper` is in `algorithm_1.py` and `algorithm_2.py`.
All four implement the interface in `formulation.py`.
"""
