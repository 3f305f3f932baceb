import torch

from mtsinfer.neural.training.soap import Soap


def test_soap_solves_a_rotated_ill_conditioned_regression_that_adam_does_not():
    rotation = torch.linalg.qr(torch.randn(12, 12)).Q
    inputs = torch.randn(500, 12) * torch.logspace(0, -2.5, 12) @ rotation
    truth = torch.randn(12, 4)

    def error(make_optimizer):
        weights = torch.zeros(12, 4, requires_grad=True)
        optimizer = make_optimizer([weights])
        for step in range(300):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 300)
            optimizer.zero_grad()
            (inputs @ (weights - truth)).square().mean().backward()
            optimizer.step()
        return (weights - truth).abs().max()

    assert error(lambda weights: Soap(weights, weight_decay=0.0)) < 0.05 < 0.5 < error(torch.optim.Adam)
