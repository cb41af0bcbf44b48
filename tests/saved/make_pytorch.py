"""Writes the ONNX files in this folder by both of PyTorch's exporters, with PyTorch's own outputs.

It needs torch==2.13.0 and onnxscript, which are too heavy for each run of the tests.
"""

from pathlib import Path

import numpy as np
import onnx
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils.parametrizations import weight_norm


class TrimmedTcn(nn.Module):
    """As labs write it: weight norm, padding on both sides, and a trim."""

    def __init__(self):
        super().__init__()
        sizes = ((3, 1), (6, 1), (6, 2), (6, 2))
        self.convolutions = nn.ModuleList(
            weight_norm(nn.Conv1d(width, 6, 3, padding=2 * d, dilation=d)) for width, d in sizes
        )
        self.skip = nn.Conv1d(3, 6, 1)
        self.head = nn.Linear(6, 2)

    def forward(self, x):
        for block in range(2):
            y = x
            for convolution in self.convolutions[2 * block : 2 * block + 2]:
                y = torch.relu(convolution(y)[:, :, : -convolution.padding[0]].contiguous())
            x = torch.relu(y + (x if block else self.skip(x)))
        return self.head(x[:, :, -1])


class PaddedTcn(nn.Module):
    """Causal through explicit padding, on an input that has time first."""

    def __init__(self):
        super().__init__()
        self.first = nn.Conv1d(20, 5, 3)
        self.norm = nn.BatchNorm1d(5)
        self.second = nn.Conv1d(5, 2, 2, dilation=2)

    def forward(self, x):
        x = functional.gelu(self.norm(self.first(functional.pad(x.transpose(1, 2), (2, 0)))))
        return self.second(functional.pad(x, (2, 0))).permute(0, 2, 1)[:, -1, :]


class Cnn(nn.Module):
    """Pooling, normalisation, and a view whose size comes from the batch."""

    def __init__(self):
        super().__init__()
        self.front = nn.Sequential(
            nn.Conv1d(3, 4, 4, padding="same"), nn.PReLU(4), nn.MaxPool1d(2), nn.AdaptiveAvgPool1d(5)
        )
        self.back = nn.Sequential(nn.Linear(20, 8), nn.LayerNorm(8), nn.SiLU(), nn.Dropout(), nn.Linear(8, 4))

    def forward(self, x):
        x = self.front(x)
        value, gate = self.back(x.view(x.size(0), -1)).chunk(2, dim=1)
        return (value * torch.sigmoid(gate)).clamp(-0.2, 0.2)


class Recurrent(nn.Module):
    """Two bidirectional LSTM layers ahead of a GRU."""

    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(3, 4, num_layers=2, bidirectional=True, batch_first=True)
        self.gru = nn.GRU(8, 3)
        self.head = nn.Linear(7, 2)

    def forward(self, x):
        steps, (hidden, _) = self.lstm(x)
        return self.head(torch.cat([self.gru(steps.transpose(0, 1))[0][-1], hidden[-1]], dim=1))


class Transformer(nn.Module):
    """One encoder layer, whose mask is a band of five steps."""

    def __init__(self):
        super().__init__()
        self.embed = nn.Linear(3, 8)
        self.places = nn.Parameter(torch.randn(20, 8))
        self.encoder = nn.TransformerEncoderLayer(8, 2, 12, activation="gelu", batch_first=True)

    def forward(self, x):
        lag = torch.arange(20)[:, None] - torch.arange(20)
        return self.encoder(self.embed(x) + self.places, src_mask=lag.abs() > 2).mean(dim=1)


for name, kind, shape in (
    ("recurrent", Recurrent, (6, 3)),
    ("transformer", Transformer, (20, 3)),
    ("trimmed_tcn", TrimmedTcn, (3, 20)),
    ("padded_tcn", PaddedTcn, (7, 20)),
    ("cnn", Cnn, (3, 20)),
):
    torch.manual_seed(0)
    model = kind()
    cases = torch.randn(16, *shape)
    model(cases)  # moves the batch norm's statistics
    model.eval()
    path = Path(__file__).with_name(f"pytorch_{name}")
    np.savez(
        path.with_suffix(".npz"), input_0=cases, output_0=model(cases).detach(), computed_by="PyTorch 2.13"
    )
    for exporter, options in (
        ("script", {"dynamo": False, "dynamic_axes": {"x": {0: "batch"}}, "do_constant_folding": False}),
        ("dynamo", {"dynamic_shapes": ({0: "batch"},), "external_data": False}),
    ):
        file = path.with_suffix(f".{exporter}.onnx")
        torch.onnx.export(model, (cases[:2],), file, input_names=["x"], **options)
        proto = onnx.load(file)
        for node in proto.graph.node:
            del node.metadata_props[:]  # stack traces
            node.doc_string = ""
        onnx.save(proto, file)
