"""The simulation and the training behind `torchscad/noise/weights.npz`."""
