"""BEMB's side of item_stage_speed.py. It runs in BEMB's own environment, and prints the seconds of each pass.

Usage: python bemb_pass.py PURCHASES.npz FACTORS PRICE_FACTORS STEPS_PER_PASS PASSES
"""

import json
import sys
import time

import numpy as np
import torch
from bemb.model import BEMBFlex
from torch_choice.data import ChoiceDataset


def main(path: str, factors: int, price_factors: int, steps: int, passes: int) -> None:
    torch.set_num_threads(1)
    data = {name: torch.from_numpy(values) for name, values in np.load(path).items()}
    category = data["category"].numpy()
    sizes = {"alpha_item": 1, "theta_user": factors, "beta_item": factors}
    sizes |= {"gamma_user": price_factors, "lambda_item": price_factors}
    model = BEMBFlex(
        utility_formula="alpha_item + theta_user * beta_item + gamma_user * lambda_item * price_obs",
        obs2prior_dict=dict.fromkeys(sizes, False),
        coef_dim_dict=sizes,
        num_items=len(category),
        num_users=int(data["household"].max()) + 1,
        num_sessions=len(data["log_price"]),
        num_price_obs=1,
        category_to_item={int(c): np.flatnonzero(category == c).tolist() for c in np.unique(category)},
        pred_item=True,
        trace_log_q=True,
    )
    # Batches are built before the clock starts and Lightning is left out, which both favour BEMB.
    batches = [
        ChoiceDataset(
            item_index=data["item"][rows],
            user_index=data["household"][rows],
            session_index=data["shelf"][rows],
            item_availability=data["available"],
            price_obs=data["log_price"][:, :, None],
        )
        for rows in torch.randperm(len(data["item"])).chunk(steps)
    ]
    optimiser = torch.optim.Adam(model.parameters(), lr=0.005)
    seconds = []
    for _ in range(passes):
        start = time.perf_counter()
        for batch in batches:
            optimiser.zero_grad()
            (-model.elbo(batch, num_seeds=1)).backward()
            optimiser.step()
        seconds.append(time.perf_counter() - start)
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:6]))
