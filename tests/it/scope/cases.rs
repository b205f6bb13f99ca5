//! Answers recorded from StackRox.

use lanebus::scope::{Inventory, Rules, RulesDocument, Scope};
use serde::Deserialize;
use serde_json::Value;

#[derive(Deserialize)]
pub(super) struct Case {
    pub(super) name: String,
    pub(super) inventory: Inventory,
    pub(super) request: Option<Value>,
    pub(super) detail: Option<String>,
    /// `None` where StackRox refused the request.
    pub(super) response: Option<Value>,
    #[cfg(feature = "http")]
    #[serde(rename = "httpStatus")]
    pub(super) http_status: Option<u16>,
}

pub(super) fn load(file: &str) -> Vec<Case> {
    let path = format!("{}/tests/data/scope/{file}", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(path).unwrap();
    let cases: Vec<Case> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(cases.len() >= 20, "{file} has lost cases");
    cases
}

#[test]
fn results_agree_with_stackrox() {
    for case in load("compute.jsonl") {
        let request = case.request.unwrap();
        let rules = Rules::from_request_json(request.to_string());
        assert_eq!(
            RulesDocument::deserialize(request).unwrap().into_rules(),
            rules,
            "{}",
            case.name
        );
        let detail = case.detail.unwrap().parse().unwrap();
        let answer = rules.map(|rules| {
            serde_json::to_value(Scope::compute(&rules, &case.inventory).report(detail)).unwrap()
        });
        assert_eq!(answer.as_ref().ok(), case.response.as_ref(), "{}: {answer:?}", case.name);
    }
}
