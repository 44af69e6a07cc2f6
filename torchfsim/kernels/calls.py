"""The channel's fused loops as functions of tensors. Each returns None if plain PyTorch must run.

A *fused loop* is compiled CPU code. A name such as ``hop.forward`` is a module and a function in
this folder, which documents the arguments. A *hop* is the diffraction from one layer to the next,
and the *cascade* is the whole stack.

In a signature, a capital letter is a size that must agree wherever it occurs, and B counts the
drops. A small letter divides B, so that each entry serves several drops. ``!`` marks a change in
place. ``parameters.py`` has the full rules.
"""

from torchfsim.kernels.loop import Loop

# Beyond so many atoms in a layer, ``hop`` beats ``cascade``: it fills the SIMD lanes with atoms.
MANY_ATOMS = 100

diffraction = Loop("hop.diffraction", "real[B,3] real[g,M,3] float float -> complex[B,M]")
hop = Loop("hop.forward", "real[B,3,T] real[B,3,S] complex[B,C,S] float float -> complex[B,C,T]")
hop_backward = Loop(
    "hop.backward",
    "real[B,3,T] real[B,3,S] complex[B,C,T] complex[B,C,S] float float float "
    "-> complex[B,C,S] real[B,3,T] real[B,3,S]",
)
waves = Loop("waves.forward", "real[d,P,3] complex[a,K,P] real[g,N,3] float -> complex[B,K,N]")
waves_backward = Loop(
    "waves.backward",
    "complex[B,K,N] real[d,P,3] complex[a,K,P] real[g,N,3] float float real[B,N,3]! ->",
)
# It takes a feed matrix or the antennas, and hop matrices that all drops share or the points.
cascade = Loop(
    "cascade.forward",
    "real[B,L,N] complex[f,N,M] real[1,M,3] complex[1,H,N,N] real[g,L,N,3] complex[u,K,N] "
    "float float float -> complex[B,K,M] lanes[B,L,N,M]",
)
cascade_backward = Loop(
    "cascade.backward",
    "complex[B,K,M] lanes[B,L,N,M] real[B,L,N] complex[1,H,N,N] complex[u,K,N] -> real[B,L,N]",
)
cascade_moving_backward = Loop(
    "cascade.moving_backward",
    "complex[B,K,M] lanes[B,L,N,M] real[B,L,N] real[1,M,3] real[g,L,N,3] complex[u,K,N] "
    "float float float float -> real[B,L,N] real[B,L,N,3] complex[B,K,N] complex[B,N,M]",
)
