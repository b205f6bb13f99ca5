use lanebus::prometheus::{Registry, TextEncoder};
use lanebus::pull_secrets::{Change, ErrorKind, Store};

use super::{HOST, IMAGE, apply, manual, parse, pod, store_of, updated, users};

pub(super) fn samples(registry: &Registry) -> Vec<String> {
    let text = TextEncoder::new().encode_to_string(&registry.gather()).unwrap();
    text.lines().filter(|line| !line.starts_with('#')).map(str::to_owned).collect()
}

#[test]
fn metrics_follow_the_store() {
    let store = store_of([
        updated("prod/shop/a", &[(HOST, "a"), ("b.test", "b")]),
        Change::manual_updated(manual("m", "c.test", "c")),
    ]);
    let registry = Registry::new();
    store.register_metrics(&registry).unwrap();
    store.apply(&Change::secret_updated(parse("prod/shop/bad", "{")));
    apply(&store, [Change::resync_started("prod", 1)]);
    for name in [IMAGE, IMAGE, "widget"] {
        users(&store, &pod(&["a"]), name);
    }
    assert_eq!(
        samples(&registry)[..7],
        [
            r#"pull_secrets_integrations_current{source="manual"} 1"#,
            r#"pull_secrets_integrations_current{source="secret"} 2"#,
            r#"pull_secrets_lookups_total{result="matched"} 2"#,
            r#"pull_secrets_lookups_total{result="unmatched"} 1"#,
            "pull_secrets_refused_current 1",
            "pull_secrets_reprocess_requests_total 2",
            "pull_secrets_resyncs_current 1",
        ]
    );
    apply(&store, [Change::resync_finished("prod", 1)]);
    let gauges = samples(&registry).into_iter().filter(|line| line.contains("_current"));
    assert_eq!(gauges.filter(|line| line.ends_with(" 0")).count(), 3);
}

#[test]
fn a_second_store_in_one_registry_is_an_error() {
    let (store, registry) = (Store::new(), Registry::new());
    store.register_metrics(&registry).unwrap();
    let error = Store::new().register_metrics(&registry).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Metrics);
}

#[test]
fn a_store_that_has_been_dropped_makes_way_for_another() {
    let registry = Registry::new();
    Store::new().register_metrics(&registry).unwrap();
    let successor = Store::new();
    successor.register_metrics(&registry).unwrap();
    assert_eq!(registry.gather().len(), 6);
}

#[test]
fn the_docs_list_every_metric() {
    let (store, registry) = (Store::new(), Registry::new());
    store.register_metrics(&registry).unwrap();
    let families = registry.gather();
    assert_eq!(families.len(), 6);
    for family in families {
        let page = include_str!("../../../docs/monitoring/README.md");
        assert!(page.contains(&format!("`{}`", family.name())), "{}", family.name());
    }
}
