//! `scope`.

use serde_json::{Value, json};

use super::rig::*;

fn scope(inventory: &str, rules: &str, flags: &str) -> Exit {
    let dir = Dir::new().with("inventory", inventory).with("rules", rules);
    dir.run(&format!("scope --inventory inventory --rules rules {flags}"))
}

#[test]
fn agrees_with_stackrox() {
    let cases = in_repository("tests/data/scope/compute.jsonl");
    assert!(cases.lines().count() > 50);
    for line in cases.lines() {
        let case: Value = serde_json::from_str(line).unwrap();
        let detail = format!("--detail {}", case["detail"].as_str().unwrap());
        let exit = scope(&case["inventory"].to_string(), &case["request"].to_string(), &detail);
        match case.get("response") {
            Some(response) => assert_eq!(exit.json(), *response, "{}", case["name"]),
            None => exit.failed_with("rules, document at line 1: invalid rules: "),
        }
    }
}

#[test]
fn explains_kubectls_namespaces_as_the_manual_shows() {
    let exit =
        scope(&fixture("namespaces.yaml"), &fixture("rules.yaml"), "--cluster prod --explain")
            .succeeded();
    assert_eq!((exit.stdout.lines().count(), exit.stderr.as_str()), (4, ""));
    assert_has(&in_repository("docs/agent.md"), &format!("--explain\n{}```", exit.stdout));
}

#[test]
fn the_tree_follows_the_detail_and_keeps_names_as_text() {
    let inventory = fixture("inventory.json").replace("shop", r"shop\n\u001b[2J");
    let rules = "simpleRules: {includedClusters: [prod]}";
    let tree = |detail| {
        scope(&inventory, rules, &format!("--explain --detail {detail}")).succeeded().stdout
    };
    assert_eq!(
        tree("minimal"),
        "prod (c1)  INCLUDED  by includedClusters[0]: cluster \"prod\"\n\
         └── shop\\n\\u{1b}[2J (n1)  INCLUDED  with its cluster\n"
    );
    assert_has(&tree("HIGH"), "└── blog (n2)  EXCLUDED  {\"stage\": \"dev\"}\n");
}

#[test]
fn an_unknown_field_in_the_rules_gets_a_warning() {
    let rules = r#"{"simpleRules": {"includedCluster": ["prod"]}}"#;
    let exit = scope(&fixture("inventory.json"), rules, "--detail MINIMAL");
    assert_eq!(exit.json(), json!({"clusters": []}));
    assert_has(
        &exit.stderr,
        "warning: rules, document at line 1: the unknown field `simpleRules.includedCluster`",
    );
}

#[test]
fn a_list_may_hold_one_set_of_rules_and_no_more() {
    let (inventory, set) =
        (fixture("inventory.json"), r#"{"rules": {"includedClusterIds": ["c2"]}}"#);
    for rules in [format!("[{set}]"), format!("kind: List\nitems: [{set}]")] {
        let report = scope(&inventory, &rules, "--detail MINIMAL").json();
        assert_eq!(report["clusters"][0]["id"], "c2");
    }
    let two = format!("---\n{set}\n---\n{set}");
    scope(&inventory, &two, "").failed_with("rules, document at line 4: is a second set of rules");
}

#[test]
fn an_earlier_document_can_give_kubectls_cluster_its_labels() {
    let cluster = "clusters: [{id: c9, name: prod, labels: {region: north}}]";
    let inventory = format!("{cluster}\n---\n{}", fixture("namespaces.yaml"));
    let rules = "simpleRules: {clusterLabelSelectors: [{requirements: [{key: region, op: 3}]}]}";
    let report = scope(&inventory, rules, "--cluster prod").json();
    assert_eq!(report["clusters"][0]["id"], "c9");
    assert_eq!(report["clusters"][0]["namespaces"][2]["state"], "INCLUDED");
}

#[test]
fn the_api_servers_list_leaves_out_its_items_kind() {
    let list = r#"{"kind": "NamespaceList", "items": [{"metadata": {"name": "ledger"}}]}"#;
    let report = scope(list, &fixture("rules.yaml"), "--cluster prod").json();
    let ledger = json!({"id": "ledger", "name": "ledger", "state": "INCLUDED", "labels": {}});
    assert_eq!(report["clusters"][0]["namespaces"], json!([ledger]));
}

#[test]
fn the_wrong_inventory_is_an_error_that_says_what_to_do() {
    let rules = fixture("rules.yaml");
    scope(&fixture("namespaces.yaml"), &rules, "").failed_with("give --cluster NAME");
    for (inventory, message) in [
        ("NAME   STATUS   AGE\nshop   Active   3d\n", "give kubectl `-o json` or `-o yaml`"),
        (&fixture("objects.yaml"), "inventory: holds Kubernetes objects, but no namespaces"),
        (&rules, "an inventory needs a list of `clusters` or `namespaces`"),
        ("clusters: [{id: a, name: a}, {id: b}]", "line 1, clusters[1]: missing field `name`"),
        ("# nothing\n", "inventory: is empty"),
    ] {
        scope(inventory, &rules, "--cluster prod").failed_with(message);
    }
}
