use lanebus::pull_secrets::{Change, ErrorKind, Store};

use super::{HOST, IMAGE, all_users, apply, at, manual, pod, secret, store_of, updated, users};

fn two_secrets() -> Store {
    store_of([updated("prod/shop/a", &[(HOST, "a")]), updated("prod/shop/b", &[(HOST, "b")])])
}

#[test]
fn a_resync_removes_only_what_its_cluster_did_not_resend() {
    let store = two_secrets();
    apply(
        &store,
        [
            updated("test/shop/b", &[(HOST, "other cluster")]),
            Change::secret_updated(secret("prod/shop/ecr", &[(HOST, "iam")]).managed_elsewhere()),
            Change::manual_updated(manual("m", HOST, "manual").only_in_cluster("prod")),
            Change::resync_started("prod", 1),
            updated("prod/shop/a", &[(HOST, "a")]),
        ],
    );
    assert_eq!(all_users(&store), ["manual", "a", "b", "iam", "other cluster"]);
    apply(&store, [Change::resync_finished("prod", 1)]);
    assert_eq!(all_users(&store), ["manual", "a", "iam", "other cluster"]);
}

#[test]
fn a_resync_removes_accounts_that_were_not_resent() {
    let account = |path| Change::service_account_updated(at(path), ["a"]);
    let store = store_of([
        account("prod/shop/kept"),
        account("prod/shop/gone"),
        Change::resync_started("prod", 1),
        updated("prod/shop/a", &[(HOST, "a")]),
        account("prod/shop/kept"),
        Change::resync_finished("prod", 1),
    ]);
    assert_eq!(users(&store, &pod(&[]).with_service_account("kept"), IMAGE), ["a"]);
    assert!(users(&store, &pod(&[]).with_service_account("gone"), IMAGE).is_empty());
}

#[test]
fn a_resync_that_never_finishes_removes_nothing() {
    let store = two_secrets();
    apply(
        &store,
        [
            Change::resync_started("prod", 1),
            Change::resync_overdue("prod"),
            Change::resync_started("prod", 2),
        ],
    );
    assert_eq!(users(&store, &pod(&["a", "b"]), IMAGE), ["a", "b"]);
}

#[test]
fn what_only_an_unfinished_resync_sent_does_not_count_as_resent() {
    let store = store_of([
        Change::resync_started("prod", 1),
        updated("prod/shop/a", &[(HOST, "a")]),
        Change::resync_started("prod", 2),
        updated("prod/shop/b", &[(HOST, "b")]),
        Change::resync_finished("prod", 2),
    ]);
    assert_eq!(all_users(&store), ["b"]);
}

#[test]
fn the_end_of_a_resync_that_is_not_open_is_refused() {
    let store = two_secrets();
    let refusal = |id| {
        let outcome = store.apply(&Change::resync_finished("prod", id));
        assert_eq!(outcome.errors()[0].kind(), ErrorKind::UnknownResync);
        assert_eq!(all_users(&store), ["a", "b"]);
        outcome.errors()[0].to_string()
    };
    assert_eq!(
        refusal(1),
        r#"cluster "prod": resync 1 cannot finish, as none is open; nothing was removed"#
    );
    apply(&store, [Change::resync_started("prod", 1), Change::resync_started("prod", 2)]);
    assert!(refusal(1).contains("resync 2 is open"));
    apply(&store, [Change::resync_finished("prod", 2)]);
    assert!(all_users(&store).is_empty());
}

#[test]
fn a_cluster_wide_mark_outlasts_its_secret() {
    let store = store_of([
        Change::marked_cluster_wide(at("prod/config/pull")),
        updated("prod/config/pull", &[(HOST, "old")]),
        Change::resync_started("prod", 1),
        Change::resync_finished("prod", 1),
    ]);
    assert!(users(&store, &pod(&[]), IMAGE).is_empty());
    apply(&store, [updated("prod/config/pull", &[(HOST, "new")])]);
    assert_eq!(users(&store, &pod(&[]), IMAGE), ["new"]);
}

#[test]
fn deleting_a_cluster_leaves_the_others_and_manual_integrations() {
    let store = two_secrets();
    apply(
        &store,
        [
            Change::secret_updated(secret("prod/shop/ecr", &[(HOST, "iam")]).managed_elsewhere()),
            updated("test/shop/a", &[(HOST, "other cluster")]),
            Change::manual_updated(manual("m", HOST, "manual")),
            Change::cluster_deleted("prod"),
        ],
    );
    assert_eq!(all_users(&store), ["manual", "other cluster"]);
}
