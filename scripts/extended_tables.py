"""Gather the extended experiments over their seeds, and judge the claims."""

from job import Job, run

from enkbs.io.tables import write_csv
from enkbs.paper import claims


def main(job: Job) -> None:
    trials = {name: job.stack(name, "run") for name in job.spec}
    write_csv(claims.judge(trials), job.output.claims)
    runs = {
        name: claims.frame(trial).rename(columns={"label": "scheme"})
        for name, trial in trials.items()
    }
    robustness = runs["robustness"][["scheme", "seed", "filter_rmse", "smoother_rmse"]]
    write_csv(robustness.sort_values(["scheme", "seed"]), job.output.robustness)
    write_csv(claims.summary(runs["ablation"], "scheme"), job.output.ablation)
    write_csv(claims.summary(runs["stability"], "scheme", "members"), job.output.stability)
    twins = runs["twins"].rename(columns={"scheme": "model"}).drop(columns="seed")
    groups = twins.groupby(["model", "members", "inflation"], sort=False)
    worst = groups[["filter_rmse", "smoother_rmse"]].max().add_suffix("_worst")
    write_csv(groups.mean().join(worst).reset_index(), job.output.twins)
    links = runs["links"].rename(columns={"scheme": "question"}).drop(columns="seed")
    links["members"] = links["members"].astype(str).replace("0", "exact")
    means = links.groupby(["question", "direct_link", "members"], sort=False).mean()
    write_csv(means.reset_index(), job.output.links)


run(main, globals())
