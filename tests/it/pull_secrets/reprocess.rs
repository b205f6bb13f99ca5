use lanebus::pull_secrets::{Change, Store, Workload};

use super::{HOST, IMAGE, apply, at, image, manual, parse, store_of, targets, updated};

const NONE: [[&str; 1]; 0] = [];

fn requests(store: &Store, changes: impl IntoIterator<Item = Change>) -> Vec<Vec<String>> {
    apply(store, changes).iter().map(targets).collect()
}

#[test]
fn only_new_or_changed_entries_are_reprocessed() {
    let store = Store::new();
    let update = |entries: &[_]| requests(&store, [updated("prod/shop/s", entries)]);
    assert_eq!(update(&[("https://a.test/v2/", "u:1")]), [["prod shop a.test"]]);
    assert_eq!(update(&[("https://a.test/v2/", "u:1"), ("b.test", "u:1")]), [["prod shop b.test"]]);
    assert_eq!(update(&[("https://a.test/v2/", "u:2"), ("b.test", "u:1")]), [["prod shop a.test"]]);
    assert_eq!(update(&[("https://a.test/v2/", "u:2"), ("b.test", "v:1")]), [["prod shop b.test"]]);
    assert_eq!(update(&[("b.test", "v:1")]), NONE);
    assert_eq!(requests(&store, [Change::secret_deleted(at("prod/shop/s"))]), NONE);
    assert_eq!(update(&[("b.test", "v:1"), ("http://b.test", "w:1")]), [["prod shop b.test"]]);
}

#[test]
fn an_identical_update_asks_for_nothing_however_it_is_written() {
    let original = updated("prod/shop/s", &[("a.test", "a:b"), ("b.test", "c:d")]);
    let store = store_of([original.clone()]);
    let rewritten =
        r#"{"auths": {"b.test": {"auth": "Yzpk", "email": "new"}, "a.test": {"auth": "YTpi"}}}"#;
    assert_eq!(
        requests(&store, [original, Change::secret_updated(parse("prod/shop/s", rewritten))]),
        NONE
    );
}

#[test]
fn a_cluster_wide_secret_affects_every_namespace() {
    let store = store_of([updated("prod/config/pull", &[("a.test", "u:1")])]);
    let mark = || Change::marked_cluster_wide(at("prod/config/pull"));
    assert_eq!(requests(&store, [mark(), mark()]), [["prod * a.test"]]);
    assert_eq!(
        requests(&store, [updated("prod/config/pull", &[("a.test", "u:2")])]),
        [["prod * a.test"]]
    );
}

#[test]
fn a_manual_integration_affects_the_clusters_that_it_newly_reaches() {
    let store = Store::new();
    let update = |integration| requests(&store, [Change::manual_updated(integration)]);
    assert_eq!(update(manual("m", "a.test", "u").only_in_cluster("prod")), [["prod * a.test"]]);
    assert_eq!(update(manual("m", "a.test", "u").only_in_cluster("prod")), NONE);
    assert_eq!(update(manual("m", "a.test", "u").only_in_cluster("test")), [["test * a.test"]]);
    assert_eq!(update(manual("m", "a.test", "u")), [["* * a.test"]]);
    assert_eq!(update(manual("m", "a.test", "v")), [["* * a.test"]]);
    assert_eq!(update(manual("m", "b.test", "v")), [["* * b.test"]]);
    assert_eq!(update(manual("m", "b.test", "v").only_in_cluster("prod")), NONE);
}

#[test]
fn a_resync_holds_only_its_own_clusters_requests() {
    let store = store_of([Change::resync_started("prod", 1)]);
    let changes = ["prod/shop/a", "test/shop/a", "prod/blog/a", "prod/shop/b"]
        .map(|path| updated(path, &[("a.test", "u")]));
    assert_eq!(requests(&store, changes), [["test shop a.test"]]);
    assert_eq!(
        requests(&store, [Change::resync_finished("prod", 1)]),
        [["prod blog a.test", "prod shop a.test"]]
    );
}

#[test]
fn a_resync_that_changes_nothing_asks_for_nothing() {
    let secret = updated("prod/shop/a", &[(HOST, "a")]);
    let store = store_of([secret.clone()]);
    assert_eq!(
        requests(
            &store,
            [Change::resync_started("prod", 1), secret, Change::resync_finished("prod", 1)]
        ),
        NONE
    );
}

#[test]
fn what_an_unfinished_resync_held_comes_at_the_end_of_the_next() {
    let secret = updated("prod/shop/a", &[("a.test", "a")]);
    let start = |id| Change::resync_started("prod", id);
    let store = Store::new();
    assert_eq!(requests(&store, [start(1), secret.clone(), start(2), secret]), NONE);
    assert_eq!(requests(&store, [Change::resync_finished("prod", 2)]), [["prod shop a.test"]]);
}

#[test]
fn an_overdue_resync_gives_up_what_it_held_once() {
    let store =
        store_of([Change::resync_started("prod", 1), updated("prod/shop/a", &[("a.test", "a")])]);
    assert_eq!(requests(&store, [Change::resync_overdue("prod")]), [["prod shop a.test"]]);
    let rest = [updated("prod/shop/b", &[("b.test", "b")]), Change::resync_finished("prod", 1)];
    assert_eq!(requests(&store, rest), [["prod shop b.test"]]);
}

#[test]
fn a_request_says_which_workloads_and_images_it_affects() {
    let requests = apply(
        &Store::new(),
        [
            Change::resync_started("prod", 1),
            updated("prod/blog/a", &[("blog.test", "u")]),
            updated("prod/shop/a", &[("*.acme.test", "u"), ("https://index.docker.io/v1/", "u")]),
            Change::marked_cluster_wide(at("prod/config/pull")),
            updated("prod/config/pull", &[("wide.test", "u")]),
            Change::resync_finished("prod", 1),
        ],
    );
    for (cluster, namespace, name, expected) in [
        ("prod", "shop", IMAGE, true),
        ("prod", "shop", "widget", true),
        ("prod", "shop", "blog.test/app", false),
        ("prod", "blog", IMAGE, false),
        ("prod", "other", "wide.test/app", true),
        ("test", "shop", IMAGE, false),
        ("test", "shop", "wide.test/app", false),
    ] {
        let affected = requests[0].affects(&Workload::new(cluster, namespace), &image(name));
        assert_eq!(affected, expected, "{cluster} {namespace} {name}");
    }
}
