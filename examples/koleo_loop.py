"""The KoLeo loss in a plain torch loop: it spreads a tight cluster over the sphere."""

import torch

from catalyst_lit import koleo_loss

torch.manual_seed(0)
inputs = 3 + torch.randn(256, 16)
network = torch.nn.Linear(16, 8)
optimizer = torch.optim.Adam(network.parameters(), lr=0.02)

for step in range(201):
    outputs = torch.nn.functional.normalize(network(inputs), dim=1)
    loss = koleo_loss(outputs)  # add it, weighted, to your own loss
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 100 == 0:
        print(f"step {step}: typical distance to the nearest output {(-loss).exp().item():.3f}")
