//! `run`: where one document on standard input ends, and what format it is in.

use serde_json::json;

use super::rig::*;

/// The log of a run on just this input.
fn log_of(stream: &str) -> String {
    let dir = Dir::new().with("agent.toml", format!("{WATCHING}input.exit_at_end = true"));
    let mut agent = dir.start_agent();
    agent.process.send(stream);
    agent.process.close_input();
    agent.process.wait().succeeded().stderr
}

/// An event with a string, a number, a word, an escape and an array to be cut in.
fn victim() -> serde_json::Value {
    json!({"kind": "Pod", "spec": [{"a": "{\"b\": [}"}, 12, true], "status": {}})
}

/// As kubectl orders the keys, on one line or indented.
fn event(event_type: &str, object: &serde_json::Value, is_indented: bool) -> String {
    if is_indented {
        let object = format!("{object:#}").replace('\n', "\n  ");
        format!("{{\n  \"type\": \"{event_type}\",\n  \"object\": {object}\n}}")
    } else {
        format!(r#"{{"type":"{event_type}","object":{object}}}"#)
    }
}

fn web() -> serde_json::Value {
    namespace_event("ADDED", "web", "live")["object"].take()
}

#[test]
fn an_event_cut_at_any_byte_costs_only_itself_and_delays_nothing() {
    for (is_indented, gap) in [false, true]
        .into_iter()
        .flat_map(|is_indented| ["\n", "\r\n", ""].map(|gap| (is_indented, gap)))
    {
        let dir = watching();
        let mut agent = dir.start_agent();
        let whole = event("MODIFIED", &victim(), is_indented);
        let mut line = 1;
        for length in 1..whole.len() {
            let event_type = ["DELETED", "ADDED"][length % 2];
            let cut = &whole[..length];
            let text = format!("{cut}{gap}{}\n", event(event_type, &web(), is_indented));
            agent.process.send(&text);
            let last = line + cut.trim_end().matches('\n').count();
            assert_has(
                &agent.process.logs("skipped a bad object"),
                &format!("document at line {line}: bad JSON: line {last} is cut short"),
            );
            let accepted = || agent.metric(&objects("accepted"));
            eventually("the next event is in", || accepted() == length as f64);
            line += text.matches('\n').count();
        }
        assert_eq!(agent.metric(&objects("skipped")), (whole.len() - 1) as f64);
    }
}

#[test]
fn a_deletion_after_a_cut_takes_its_namespace_out_of_scope() {
    let dir = watching();
    let mut agent = dir.start_agent();
    // These have their keys sorted, as `jq -S` leaves them.
    let [added, deleted] = ["ADDED", "DELETED"].map(|each| namespace_event(each, "web", "live"));
    for cut in [r#"{"type": "AD"#, r#"{"type":"#, r#"{"items": ["#, r#"{"items": [1,"#] {
        for rest in [format!("\n{deleted}"), format!("{deleted}"), format!("\n{deleted:#}")] {
            agent.process.send(format!("{added}\n"));
            agent.process.logs(r#"gained="prod/web""#);
            agent.process.send(format!("{cut}{rest}\n"));
            agent.process.logs(r#"lost="prod/web""#);
        }
    }
}

#[test]
fn a_plain_object_outlives_any_cuts_before_it() {
    for whole in [format!("{}", victim()), format!("{:#}", victim()), format!("[{}]", victim())] {
        let mut stream = String::new();
        for length in 1..whole.len() {
            let good = json!({"kind": "Namespace", "metadata": {"name": format!("n{length}")}});
            stream += &format!("{0}\n{0}\n{good}\n", &whole[..length]);
        }
        let dir = watching();
        let mut agent = dir.start_agent();
        agent.process.send(stream);
        agent.process.close_input();
        agent.process.logs("standard input has ended");
        assert_eq!(agent.metric(&objects("accepted")), (whole.len() - 1) as f64, "{whole}");
    }
}

#[test]
fn whole_json_is_not_split_however_it_is_laid_out() {
    let (web, added) = (web(), event("ADDED", &web(), false));
    let deleted = |is_indented| event("DELETED", &web, is_indented).replace('\n', "\n  ");
    let list = json!({"kind": "List", "items": [web, web]});
    for stream in [
        Vec::from_iter(format!("{list:#}").lines().map(str::trim)).join("\n"),
        format!("{{\"kind\": \"List\", \"items\": [\n{web},\n{web}\n]}}"),
        format!("{{\n  \"kind\": \"List\",\n  \"items\": [\n{web:#}\n  ]\n}}"),
        format!("{{\"type\": \"ADDED\", \"object\":\n{web}\n}}"),
        format!("[\n{added},\n{added}\n]"),
        // What looks like an event inside another object is that object's own business.
        format!("{added}\n{{\"kind\": \"Pod\", \"spec\": {}}}", deleted(false)),
        format!("{added}\n{{\n  \"kind\": \"Pod\",\n  \"spec\": {}\n}}", deleted(true)),
    ] {
        let log = log_of(&stream);
        assert_has(&log, r#"gained="prod/web""#);
        assert!(!log.contains("WARN") && !log.contains("lost="), "{stream}\n{log}");
    }
}

#[test]
fn yaml_may_begin_in_any_way() {
    let metadata = "{name: web, labels: {stage: live}}";
    let deleted = event("DELETED", &web(), false);
    for document in [
        format!("\"kind\": Namespace\n\"metadata\": {metadata}"),
        format!("'kind': Namespace\nmetadata: {metadata}"),
        format!("kind : Namespace\nmetadata: {metadata}"),
        format!("? kind\n: Namespace\nmetadata: {metadata}"),
        format!("\n  kind: Namespace\n  metadata: {metadata}"),
        format!("!!map\nkind: Namespace\nmetadata: {metadata}"),
        format!("&a\nkind: Namespace\nmetadata: {metadata}"),
        format!("- kind: Namespace\n  metadata: {metadata}"),
        format!("note: |\n  {deleted}\nkind: Namespace\nmetadata: {metadata}"),
        format!("{{kind: Namespace, metadata: {metadata}}}"),
        format!("# mine\n{{kind: Namespace, metadata: {metadata}}}"),
        format!("{{\n  \"kind\": \"Namespace\",\n  \"metadata\": {metadata},\n}}"),
        format!("[\n{{kind: Pod}},\n{{kind: Namespace, metadata: {metadata}}}\n]"),
        web().to_string(),
    ] {
        let log = log_of(&document);
        assert!(log.contains(r#"gained="prod/web""#) && !log.contains("WARN"), "{document}\n{log}");

        let dir = watching().with_fixture("rules.yaml");
        let mut agent = dir.start_agent();
        agent.process.send(format!("{document}\n---\nkind: Namespace\n---\n"));
        let line = document.matches('\n').count() + 3;
        let problem = format!("document at line {line}, metadata.name: is missing");
        assert_has(&agent.process.logs("skipped a bad object"), &problem);
        eventually("it knows the first", || agent.namespaces().len() == 1);

        let scope = "scope --inventory - --cluster prod --rules rules.yaml";
        let mut process = Process::spawn(&mut dir.command(scope));
        process.send(&document);
        process.close_input();
        assert_eq!(process.wait().json()["clusters"][0]["namespaces"][0]["name"], "web");
    }
}

#[test]
fn stray_lines_before_json_hold_nothing_back() {
    for stray in ["Warning: old", "# mine", "- a", "[INFO] a", "  \"kind\": \"Pod\"\n}", "{a}"] {
        let dir = watching();
        let mut agent = dir.start_agent();
        agent.process.send(format!("{stray}\n{}", event("ADDED", &web(), false)));
        assert_has(&agent.process.logs("skipped a bad object"), "standard input, line 1, column ");
        agent.process.logs(r#"gained="prod/web""#);
    }
}

#[test]
fn kubectls_table_is_reported_at_once() {
    let dir = watching();
    let mut agent = dir.start_agent();
    agent.process.send("NAME   STATUS   AGE\n");
    agent.process.logs("give kubectl `-o json`");
}

#[test]
fn a_stream_may_be_yaml_or_utf16() {
    let event = namespace_event("ADDED", "web", "live");
    let too_deep = "[".repeat(150) + &"]".repeat(150);
    let yaml = format!("kind: [\n---\nspec: {too_deep}\n---\n{event}\n---\n");
    let utf16 = format!("\u{feff}{event}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (stream, skipped) in [(yaml.into_bytes(), 2.0), (utf16, 0.0)] {
        let dir = watching();
        let mut agent = dir.start_agent();
        agent.process.send(stream);
        agent.comes_to_know(&["prod/web uid-web"]);
        assert_eq!(agent.metric(&objects("skipped")), skipped);
    }
}
