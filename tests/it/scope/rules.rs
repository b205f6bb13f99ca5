//! Reading and checking rules.

use std::collections::BTreeMap;

use lanebus::scope::{Fault, Rules, RulesDocument, RulesError, Selector};
use serde_json::{Value, json};

use super::stage_rules;

fn read(rules: Value) -> Result<Rules, RulesError> {
    Rules::from_request_json(json!({"simpleRules": rules}).to_string())
}

fn faults(error: &RulesError) -> Vec<String> {
    error.faults().iter().map(Fault::to_string).collect()
}

fn is_valid(selector: Selector) -> bool {
    Rules::builder().cluster_selector(selector).build().is_ok()
}

#[test]
fn one_error_lists_every_fault_with_its_path() {
    let error = read(json!({
        "includedClusters": ["fine", 7, null],
        "includedClusterIds": "c1",
        "includedNamespaces": [{}, {"clusterId": true}, []],
        "clusterLabelSelectors": [{}, {"requirements": [{"key": "-k", "op": "BOGUS", "values": ["a b"]}]}],
        "namespaceLabelSelectors": [{"requirements": [
            {},
            {"key": "k", "op": "IN"},
            {"key": "k", "op": 3, "values": [""]},
            {"key": "k", "op": "IN", "values": [1]},
        ]}],
    }))
    .unwrap_err();
    let expected = r#"includedClusters[1]: expected a string in quotes, found 7
includedClusters[2]: expected a string, found null
includedClusterIds: expected a list, found "c1"
includedNamespaces[0]: a clusterId or a clusterName is required
includedNamespaces[0].namespaceName: is required
includedNamespaces[1].clusterId: expected a string in quotes, found true
includedNamespaces[1].namespaceName: is required
includedNamespaces[2]: expected an object, found a list
clusterLabelSelectors[1].requirements[0].key: "-k" is not a label key: its name must start and end with a letter or a digit
clusterLabelSelectors[1].requirements[0].op: expected IN, NOT_IN, EXISTS or NOT_EXISTS, found "BOGUS"
clusterLabelSelectors[1].requirements[0].values[0]: "a b" is not a label value: it must have only ASCII letters, digits, '-', '_' and '.'
namespaceLabelSelectors[0].requirements[0].key: a label key is required
namespaceLabelSelectors[0].requirements[0].op: one of IN, NOT_IN, EXISTS and NOT_EXISTS is required
namespaceLabelSelectors[0].requirements[1].values: IN needs at least one value
namespaceLabelSelectors[0].requirements[2].values: EXISTS takes no values
namespaceLabelSelectors[0].requirements[3].values[0]: expected a string in quotes, found 1"#;
    assert_eq!(faults(&error), expected.lines().collect::<Vec<_>>());
    assert_eq!(error.to_string(), format!("invalid rules: {}", expected.replace('\n', "; ")));
}

#[test]
fn the_builder_finds_the_same_faults() {
    let error = Rules::builder()
        .namespace_in_cluster_id("", "")
        .cluster_selector(Selector::new().label_exists("fine").label_in("k=v", ["fine", "a/b"]))
        .namespace_selector(Selector::new().label_not_in("k", [""; 0]))
        .build()
        .unwrap_err();
    assert_eq!(
        error.faults().iter().map(Fault::path).collect::<Vec<_>>(),
        [
            "includedNamespaces[0]",
            "includedNamespaces[0].namespaceName",
            "clusterLabelSelectors[0].requirements[1].key",
            "clusterLabelSelectors[0].requirements[1].values[1]",
            "namespaceLabelSelectors[0].requirements[0].values",
        ]
    );
}

#[test]
fn keys_and_values_follow_kubernetes_syntax() {
    let long = |n| "a".repeat(n);
    let prefixed = |n| format!("{}/k", long(n));
    for key in ["k", "K_9.x-y", "a-b.c9/Name", &long(63), &prefixed(253)] {
        assert!(is_valid(Selector::new().label_exists(key)), "{key}");
    }
    let bad = ["", "/k", "a/", "a/b/c", "A.b/k", "a..b/k", "a_b/k", "a-.b/k", "k.", "k\n", "clé"];
    for key in bad.into_iter().chain([long(64).as_str(), &prefixed(254)]) {
        assert!(!is_valid(Selector::new().label_exists(key)), "{key}");
    }
    for value in ["", "0", "A_b.c-d", &long(63)] {
        assert!(is_valid(Selector::new().label_in("k", [value])), "{value}");
    }
    for value in [" ", "_a", "a-", "a/b", "a::b", "٣", &long(64)] {
        assert!(!is_valid(Selector::new().label_in("k", [value])), "{value}");
    }
}

#[test]
fn every_field_is_read_in_snake_case_and_written_back() {
    let selector = Selector::new().label_not_in("k", ["v"]);
    let built = Rules::builder()
        .cluster_name("my=cluster")
        .cluster_id("c1")
        .namespace_in_cluster_id("c2", "web")
        .namespace_in_cluster_name("heron", "api")
        .cluster_selector(selector.clone())
        .namespace_selector(selector)
        .build();
    let selector = json!({"requirements": [{"key": "k", "op": 2, "values": ["v"]}]});
    let snake_case = json!({
        "included_clusters": ["my=cluster"],
        "included_cluster_ids": ["c1"],
        "included_namespaces": [
            {"cluster_id": "c2", "cluster_name": null, "namespace_name": "web"},
            {"cluster_name": "heron", "namespace_name": "api"},
        ],
        "cluster_label_selectors": [selector],
        "namespace_label_selectors": [selector],
    });
    assert_eq!(read(snake_case), built);
    assert_eq!(read(serde_json::to_value(built.as_ref().unwrap()).unwrap()), built);
}

#[test]
fn a_body_that_is_no_request_says_why() {
    let deep = format!(r#"{{"x": {}"#, "[".repeat(100_000));
    for (body, expected) in [
        (&b" \n"[..], "the body is empty"),
        (b"\xff\xfe{\0}\0", "the body is UTF-16"),
        (b"{\n\"simpleRules\": {,}}", "bad JSON: key must be a string at line 2 column 17"),
        (br#"{"simpleRules": {}} {}"#, "bad JSON: trailing characters"),
        (deep.as_bytes(), "bad JSON: nested more than 64 levels deep"),
        (b"[]", "expected an object, found a list"),
        (br#"{"rules": {}}"#, "simpleRules: is required"),
        (br#"{"simpleRules": []}"#, "simpleRules: expected an object, found a list"),
        (br#"{"simpleRules": {}, "simple_rules": {}}"#, "simpleRules: is given twice"),
        (
            br#"{"simpleRules": {"includedClusters": [], "includedClusters": ["a"]}}"#,
            "includedClusters: is given twice",
        ),
    ] {
        let found = faults(&Rules::from_request_json(body).unwrap_err());
        assert!(found.len() == 1 && found[0].starts_with(expected), "{found:?}");
    }
}

#[test]
fn a_byte_order_mark_is_ignored() {
    assert_eq!(Rules::from_request_json("\u{feff}{\"simpleRules\": {}}\r\n"), Ok(Rules::default()));
}

#[test]
fn an_error_stays_small_whatever_the_input() {
    let error = read(json!({"includedClusters": vec![0; 1500]})).unwrap_err();
    assert_eq!(error.faults().len(), 1000);
    assert!(error.to_string().ends_with("; and 500 more"));
    let error = read(json!({"includedClusters": "é\n".repeat(10_000)})).unwrap_err().to_string();
    assert!(error.len() < 1000 && !error.contains('\n'), "{error}");
}

#[test]
fn a_document_is_a_request_or_an_access_scope_and_names_unknown_fields() {
    let rules = json!({
        "includedClusterz": ["a"],
        "namespaceLabelSelectors": [{"requirements": [{"key": "stage", "op": "IN", "values": ["live"], "x\n": 1}]}],
    });
    let access_scope = json!({
        "id": "1", "name": "live", "description": "", "traits": {}, "rules": rules, "detail": 1,
    });
    for (holder, document) in
        [("simpleRules", json!({"simpleRules": rules, "detail": "HIGH"})), ("rules", access_scope)]
    {
        let document: RulesDocument = serde_json::from_value(document).unwrap();
        assert_eq!(
            document.unknown_fields(),
            [
                "detail".into(),
                format!("{holder}.includedClusterz"),
                format!(r"{holder}.namespaceLabelSelectors[0].requirements[0].x\n")
            ]
        );
        assert_eq!(document.into_rules(), Ok(stage_rules("live")));
    }
}

#[test]
fn configuration_refuses_a_misspelt_key_with_its_line() {
    let config = r#"
        [[live.namespace_label_selectors]]
        [[live.namespace_label_selectors.requirements]]
        key = "stage"
        op = "IN"
        values = ["live"]
    "#;
    let read =
        |text: &str| toml::from_str::<BTreeMap<String, Rules>>(text).map_err(|e| e.to_string());
    assert_eq!(read(config).unwrap()["live"], stage_rules("live"));

    let error = read(&config.replace("values", "valeus")).unwrap_err();
    assert!(error.contains("line 6") && error.contains("unknown field `valeus`"), "{error}");
    let error = read(&config.replace("stage", "-")).unwrap_err();
    assert!(error.contains("namespaceLabelSelectors[0].requirements[0].key"), "{error}");
}
