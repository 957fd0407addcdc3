"""An architecture of one's own: an LSTM reads the path so far and gives Y and Z."""

import torch

from bsde_torch.schemes import Additive


class Recurrent(Additive):
    def network(self, paths):
        d, q = paths.x.shape[-1], paths.dw.shape[-1]
        network = torch.nn.ModuleList([torch.nn.LSTM(d + 1, 32), torch.nn.Linear(32, 1 + q)])
        network.centre, network.scale = paths.x[-1].mean(0), paths.x[-1].std(0)
        network.level, network.unit = paths.terminal.mean(), paths.terminal.std()
        return network

    def evaluate(self, network, paths):
        lstm, head = network
        time = (paths.t / paths.t[-1])[:, None, None].expand(*paths.x.shape[:2], 1)
        states, _ = lstm(torch.cat([time, (paths.x - network.centre) / network.scale], -1))
        outputs = network.unit * head(states)
        y = network.level + outputs[:-1, :, 0]
        return torch.cat([y, paths.terminal[None]]), outputs[:-1, :, 1:]
