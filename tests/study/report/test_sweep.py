from pyrossm.study.report import study_page
from tests.study.helpers import nile
from tests.study.report.pages import Page, assert_self_contained, report


def test_a_sweep_ranks_its_runs_and_links_to_each(tmp_path):
    sweep = {"model.Q": ["zero", "diagonal", "<b>"]}
    study, page = report(nile(sweep=sweep), tmp_path)
    assert "2 of 3 runs converged" in page["verdict"].text
    assert "model.Q = diagonal" in page["verdict"].text
    ranked = page["ranking"].records()
    assert [(row["rank"], row["model.Q"]) for row in ranked] == [("1", "diagonal"), ("2", "zero")]
    assert ranked[0]["AICc"] == f"{study['runs'][1]['aicc']:.2f}"
    assert "<b>" in page["problems"].records()[0]["message"]
    links = [link.attributes["href"] for link in page["all-runs"].all("a")]
    assert [link.split("/")[1] for link in links] == [run["run"] for run in study["runs"]]
    assert all((tmp_path / "out" / link).is_file() for link in links)
    assert_self_contained(page)


def made_up(count, failed):
    scores = {"log_likelihood": -1.0, "n_params": 2, "aicc": 6.0, "bic": 7.0, "log_evidence": None}
    runs = [
        {"run": f"r{k}", "settings": {"fit.seed": k}, "warnings": [], "rank": k + 1, **scores}
        | {"status": "failed" if k in failed else "converged", "message": f"Message {k}."}
        for k in range(count)
    ]
    names = [run["run"] for run in runs if run["status"] != "failed"]
    ranking = {"criterion": "aicc", "runs": names, "table": [{"aicc": 6.0}] * len(names)}
    return {
        "config": {"sweep": {"fit.seed": list(range(count))}},
        "versions": {},
        "swept": ["fit.seed"],
        "runs": runs,
        "rankings": [ranking] * bool(names),
        "warnings": ["`r0` is not clearly better than `r1`."] * bool(names),
    }


def test_the_page_of_the_largest_sweep_is_bounded_and_says_what_it_leaves_out():
    page = Page(study_page(made_up(10_000, range(5000, 10_000))))
    assert len(page.html) < 300_000
    assert "5,000 runs gave no estimate" in page["verdict"].text
    assert "run 1 is not clearly better than run 2" in page["verdict"].text
    assert "of 10,000 rows; all are in summary.csv" in page["all-runs"].text


def test_a_sweep_in_which_all_failed_names_no_best_run():
    page = Page(study_page(made_up(3, range(3))))
    assert page["verdict"].attributes["class"] == "bad"
    assert "best" not in page["verdict"].text
    assert [row["message"] for row in page["problems"].records()] == [
        f"Message {k}." for k in range(3)
    ]
