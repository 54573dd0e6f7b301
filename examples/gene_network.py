"""A gene whose protein, as a dimer, switches it off: five species, of which two are seen through noise."""

import jax
import numpy as np
from recovery import recover

import jaxmjp as mjp

jax.config.update("jax_enable_x64", True)

model = mjp.Model.parse("""
    repression:    gene + dimer -> blocked @ 0.1 * gene * dimer
    release:       blocked -> gene + dimer @ 0.7 * blocked
    transcription: gene -> gene + rna      @ k_rna * gene
    translation:   rna -> rna + protein    @ k_protein * rna
    pairing:       2 protein -> dimer      @ 0.05 * protein * (protein - 1)
    splitting:     dimer -> 2 protein      @ 0.9 * dimer
    rna_decay:     rna -> 0                @ d_rna * rna
    protein_decay: protein -> 0            @ d_protein * protein
""")
truth = {"k_rna": 0.35, "k_protein": 0.2, "d_rna": 0.3, "d_protein": 0.1}
times = np.arange(1.0, 41)
design = mjp.Problem(
    model,
    initial={"gene": 5, "blocked": 5, "rna": 8, "protein": 8, "dimer": 8},
    parameters=dict.fromkeys(truth, "LogNormal(-1.5, 0.7)"),
    observations=mjp.StateObservations(
        times,
        {"rna": 0 * times, "protein": 0 * times},
        {"rna": "Normal(rna, 1.5)", "protein": "Normal(protein, 2)"},
    ),
)
recover(design, truth, seed=1)
