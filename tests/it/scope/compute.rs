//! What rules include, and why.

use lanebus::scope::{
    Cluster, Detail, Inventory, Namespace, Rules, Scope, ScopedCluster, Selector, State,
};
use serde_json::json;

use super::{fjord, ids, stage_rules, staged};

#[test]
fn negative_requirements_match_objects_with_no_labels() {
    let inventory = Inventory::from_parts([fjord()], [Namespace::new(&fjord(), "n1", "web")]);
    for selector in
        [Selector::new().label_not_in("k", ["v"]), Selector::new().label_not_exists("k")]
    {
        let rules = Rules::builder().cluster_selector(selector.clone()).build().unwrap();
        assert!(Scope::compute(&rules, &inventory).allows_cluster("c1"), "{selector}");
        let rules = Rules::builder().namespace_selector(selector.clone()).build().unwrap();
        assert!(Scope::compute(&rules, &inventory).allows("c1", "n1"), "{selector}");
    }
}

#[test]
fn two_clusters_with_one_name_never_share_access() {
    let clusters = [fjord(), Cluster::new("c2", "fjord")];
    let namespaces = clusters.each_ref().map(|cluster| Namespace::new(cluster, "n1", "web"));
    let inventory = Inventory::from_parts(clusters, namespaces);
    for rules in
        [Rules::builder().cluster_id("c1"), Rules::builder().namespace_in_cluster_id("c1", "web")]
    {
        let scope = Scope::compute(&rules.build().unwrap(), &inventory);
        assert!(scope.allows("c1", "n1"));
        assert!(!scope.allows("c2", "n1"));
        assert_eq!(scope.cluster("c2").map(ScopedCluster::state), Some(State::Excluded));
    }
}

#[test]
fn a_namespace_gains_nothing_by_claiming_an_included_clusters_name() {
    let stray = Namespace::new(&Cluster::new("c9", "fjord"), "n1", "web");
    let rules = Rules::builder().cluster_name("fjord").build().unwrap();
    assert!(!Scope::compute(&rules, &Inventory::from_parts([fjord()], [stray])).allows("c9", "n1"));
}

#[test]
fn a_namespace_that_the_inventory_lacks_is_not_allowed() {
    let rules = Rules::builder().cluster_id("c1").build().unwrap();
    let scope = Scope::compute(&rules, &Inventory::from_parts([fjord()], []));
    assert!(scope.allows_cluster("c1"));
    assert!(!scope.allows("c1", "n1"));
}

#[test]
fn rules_follow_a_renamed_cluster() {
    let rules = Rules::builder().namespace_in_cluster_name("fjord", "web").build().unwrap();
    let mut inventory = Inventory::from_parts([fjord()], [staged("web", "live")]);
    let before = Scope::compute(&rules, &inventory);
    inventory.upsert_cluster(Cluster::new("c1", "heron"));
    assert_eq!(ids(before.recompute(&inventory).diff_from(&before).lost()), ["c1/web"]);
}

#[test]
fn unknown_clusters_are_reported_first_and_apart() {
    let stray = |id, name| {
        Namespace::new(&Cluster::new(id, name), "n", "web").with_labels([("stage", "live")])
    };
    let namespaces =
        [stray("x", "later"), stray("y", "gone"), stray("z", "gone"), staged("n", "live")];
    let scope = Scope::compute(&stage_rules("live"), &Inventory::from_parts([fjord()], namespaces));
    let report = serde_json::to_value(scope.report(Detail::Minimal)).unwrap();
    let heads = report["clusters"].as_array().unwrap().iter().map(|c| json!([c["id"], c["name"]]));
    assert_eq!(
        json!(heads.collect::<Vec<_>>()),
        json!([["", "gone"], ["", "gone"], ["", "later"], ["c1", ""]])
    );
}

#[test]
fn each_kind_of_rule_explains_itself() {
    let inventory = Inventory::from_parts([fjord()], [staged("web", "live")]);
    let selector = Selector::new()
        .label_in("stage", ["live", "dev"])
        .label_not_in("crew", ["wren"])
        .label_exists("stage")
        .label_not_exists("frozen");
    let rules = Rules::builder;
    for (rules, expected) in [
        (
            rules().cluster_name("x").cluster_name("fjord"),
            r#"includedClusters[1]: cluster "fjord""#,
        ),
        (rules().cluster_id("c1").cluster_id("c1"), r#"includedClusterIds[0]: cluster ID "c1""#),
        (
            rules().cluster_selector(Selector::new().label_not_exists("k")),
            "clusterLabelSelectors[0]: !k",
        ),
        (
            rules().namespace_in_cluster_name("fjord", "web"),
            r#"includedNamespaces[0]: namespace "web" in cluster "fjord""#,
        ),
        (
            rules().namespace_in_cluster_id("c1", "web"),
            r#"includedNamespaces[0]: namespace "web" in cluster ID "c1""#,
        ),
        (
            rules().namespace_selector(Selector::new()).namespace_selector(selector),
            "namespaceLabelSelectors[1]: stage in (live, dev), crew notin (wren), stage, !frozen",
        ),
    ] {
        let scope = Scope::compute(&rules.build().unwrap(), &inventory);
        let web = scope.cluster("c1").unwrap().namespace("web").unwrap();
        assert_eq!(web.included_by().unwrap().to_string(), expected);
    }
}

#[test]
fn a_detail_parses_from_its_name_or_number() {
    for (number, detail) in
        [Detail::Standard, Detail::Minimal, Detail::High].into_iter().enumerate()
    {
        assert_eq!(detail.to_string().parse(), Ok(detail));
        assert_eq!(number.to_string().parse(), Ok(detail));
    }
    let error = "high".parse::<Detail>().unwrap_err();
    assert_eq!(error.to_string(), r#"detail must be MINIMAL, STANDARD or HIGH, not "high""#);
}
