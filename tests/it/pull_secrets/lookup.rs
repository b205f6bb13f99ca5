use lanebus::pull_secrets::{Change, ObjectRef, PullSecret, SecretType, Workload};

use super::{
    HOST, IMAGE, all_users, apply, at, image, manual, parse, pod, store_of, updated, users,
};

const NOBODY: [&str; 0] = [];

#[test]
fn two_secrets_that_name_one_host_are_both_returned_in_order() {
    let store =
        store_of([updated("prod/shop/a", &[(HOST, "a")]), updated("prod/shop/b", &[(HOST, "b")])]);
    assert_eq!(users(&store, &pod(&["a", "b"]), IMAGE), ["a", "b"]);
    assert_eq!(users(&store, &pod(&["b", "missing", "a", "b"]), IMAGE), ["b", "a"]);
}

#[test]
fn the_pods_list_replaces_its_accounts() {
    let store = store_of([
        updated("prod/shop/a", &[(HOST, "a")]),
        updated("prod/shop/b", &[(HOST, "b")]),
        Change::service_account_updated(at("prod/shop/runner"), ["b"]),
    ]);
    let run = |names| users(&store, &pod(names).with_service_account("runner"), IMAGE);
    assert_eq!(run(&["a"]), ["a"]);
    assert_eq!(run(&["missing"]), NOBODY);
    assert_eq!(run(&[]), ["b"]);
}

#[test]
fn a_pod_that_names_no_account_has_the_default_one() {
    let store = store_of([
        updated("prod/shop/a", &[(HOST, "a")]),
        Change::service_account_updated(at("prod/shop/default"), ["a"]),
    ]);
    assert_eq!(users(&store, &pod(&[]), IMAGE), ["a"]);
    assert_eq!(users(&store, &pod(&[]).with_service_account(""), IMAGE), ["a"]);
    assert_eq!(users(&store, &pod(&[]).with_service_account("unknown"), IMAGE), NOBODY);
    apply(&store, [Change::service_account_deleted(at("prod/shop/default"))]);
    assert_eq!(users(&store, &pod(&[]), IMAGE), NOBODY);
}

#[test]
fn a_host_removed_from_a_secret_loses_its_credential() {
    let store = store_of([updated("prod/shop/a", &[(HOST, "old"), ("other.test", "kept")])]);
    apply(&store, [updated("prod/shop/a", &[("other.test", "kept")])]);
    assert_eq!(users(&store, &pod(&["a"]), IMAGE), NOBODY);
    assert_eq!(all_users(&store), ["kept"]);
    apply(&store, [Change::secret_deleted(at("prod/shop/a"))]);
    assert_eq!(all_users(&store), NOBODY);
}

#[test]
fn a_secret_that_becomes_unreadable_loses_its_credentials() {
    let store = store_of([updated("prod/shop/a", &[(HOST, "old")])]);
    let outcome = store.apply(&Change::secret_updated(parse("prod/shop/a", "{")));
    assert_eq!(outcome.errors().len(), 1);
    assert_eq!(all_users(&store), NOBODY);
}

#[test]
fn named_secrets_come_first_then_cluster_wide_ones_then_manual_integrations() {
    let store = store_of([
        Change::manual_updated(manual("m", "reg.acme.test/team/app", "manual")),
        Change::marked_cluster_wide(at("prod/openshift-config/pull-secret")),
        updated("prod/openshift-config/pull-secret", &[("reg.acme.test/team", "wide")]),
        updated("prod/shop/a", &[(HOST, "own")]),
    ]);
    assert_eq!(users(&store, &pod(&["a"]), IMAGE), ["own", "wide", "manual"]);
    assert_eq!(users(&store, &Workload::new("prod", "blog"), IMAGE), ["wide", "manual"]);
    assert_eq!(users(&store, &Workload::new("test", "shop"), IMAGE), ["manual"]);

    let names_it_too = Workload::new("prod", "openshift-config").with_pull_secrets(["pull-secret"]);
    assert_eq!(users(&store, &names_it_too, IMAGE), ["wide", "manual"]);

    apply(
        &store,
        [
            Change::unmarked_cluster_wide(at("prod/openshift-config/pull-secret")),
            Change::manual_deleted("m"),
        ],
    );
    assert_eq!(users(&store, &pod(&["a"]), IMAGE), ["own"]);
}

#[test]
fn a_direct_match_in_another_group_does_not_hide_the_pods_hub_key() {
    let store = store_of([
        updated("prod/shop/a", &[("https://index.docker.io/v1/", "own")]),
        Change::manual_updated(manual("m", "docker.io", "manual")),
    ]);
    assert_eq!(users(&store, &pod(&["a"]), "widget"), ["own", "manual"]);
}

#[test]
fn a_manual_integration_can_be_kept_to_one_cluster() {
    let store =
        store_of([Change::manual_updated(manual("iam", HOST, "iam").only_in_cluster("prod"))]);
    assert_eq!(users(&store, &pod(&[]), IMAGE), ["iam"]);
    assert_eq!(users(&store, &Workload::new("test", "shop"), IMAGE), NOBODY);
}

#[test]
fn an_integration_knows_its_source_and_keeps_its_id() {
    let store = store_of([Change::manual_updated(manual("ci/cd", HOST, "manual"))]);
    for entries in [
        &[("https://reg.acme.test/v2/", "a:1")][..],
        &[("new.test", "n"), ("https://reg.acme.test/v2/", "b:2")],
    ] {
        apply(&store, [updated("prod/shop/a", entries)]);
        let [own, manual] = &store.lookup(&pod(&["a"]), &image(IMAGE))[..] else {
            panic!("expected two")
        };
        assert_eq!(own.id().as_str(), "secret/prod/shop/a/https://reg.acme.test/v2/");
        assert_eq!((own.secret(), own.manual_name()), (Some(&at("prod/shop/a")), None));
        assert_eq!(manual.id().as_str(), "manual/ci%2Fcd");
        assert_eq!((manual.secret(), manual.manual_name()), (None, Some("ci/cd")));
    }
}

#[test]
fn names_that_run_together_get_different_ids() {
    let store =
        store_of([("a/b", "c"), ("a", "b/c"), ("a%2Fb", "c")].map(|(cluster, namespace)| {
            let source = ObjectRef::new(cluster, namespace, "s");
            Change::secret_updated(PullSecret::parse(
                source,
                SecretType::Dockercfg,
                br#"{"r.test": {}}"#,
            ))
        }));
    let ids: Vec<_> = store.integrations().iter().map(|found| found.id().to_string()).collect();
    assert_eq!(
        ids,
        ["secret/a%252Fb/c/s/r.test", "secret/a%2Fb/c/s/r.test", "secret/a/b%2Fc/s/r.test"]
    );
}
