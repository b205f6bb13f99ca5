//! Tokens, addresses and host names.

use std::net::SocketAddr;

use lanebus::http::axum::{Router, routing};
use lanebus::http::{ErrorKind, Monitor};

use super::rig::*;

const GUARDED: [&str; 6] =
    ["/", "/metrics", "/snapshot.json", "/snapshot.mmd", "/mine", "/fallback"];

fn with_user_routes(monitor: Monitor) -> Monitor {
    let routes = Router::new().route("/mine", routing::get(|| async { "jobs" }));
    monitor.routes(routes).routes(Router::new().fallback(|| async { "jobs" }))
}

#[test]
fn a_token_guards_everything_but_the_health_check() {
    let bus = one_lane_bus();
    let server = serve(with_user_routes(Monitor::new(&bus).token(TOKEN).without_token()));
    let wrong = [
        "Host: localhost".to_owned(),
        "Authorization: Bearer".to_owned(),
        "Authorization: Bearer é".to_owned(),
        format!("Authorization: {TOKEN}"),
        format!("Authorization: Basic {TOKEN}"),
        format!("Authorization: Bearer {TOKEN}x"),
        format!("Authorization: Bearer {}", &TOKEN[..4]),
        format!("Authorization: Bearer {}", TOKEN.to_uppercase()),
    ];
    for route in GUARDED {
        for header in &wrong {
            let answer = get_with(&server, route, header);
            assert_eq!(answer.status, 401, "{route} with {header}");
            assert!(answer.head.contains("www-authenticate: bearer"));
            assert!(!answer.body.contains("jobs") && !answer.body.contains(TOKEN));
        }
        for scheme in ["Bearer", "bearer "] {
            let header = format!("Host: agent.internal\r\nAuthorization: {scheme} {TOKEN}");
            assert_eq!(get_with(&server, route, &header).status, 200, "{route}");
        }
    }
    assert_eq!(get(&server, "/healthz").status, 200);
}

#[test]
fn another_address_needs_a_token_or_the_choice_to_go_without() {
    let bus = one_lane_bus();
    let everywhere = SocketAddr::from(([0, 0, 0, 0], 0));
    let error = Monitor::new(&bus).serve_on(everywhere).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TokenRequired);
    assert!(error.to_string().contains("`without_token`"), "{error}");

    let choices =
        [(Monitor::new(&bus).token(TOKEN), 401), (Monitor::new(&bus).without_token(), 200)];
    for (monitor, status) in choices {
        let server = monitor.serve_on(everywhere).unwrap();
        let address = ([127, 0, 0, 1], server.local_addr().port()).into();
        let request = begin(address, "GET /metrics HTTP/1.1\r\nHost: agent.internal\r\n\r\n");
        assert_eq!(Answer::read_from(request).status, status);
    }
}

#[test]
fn with_no_token_loopback_answers_only_to_local_names() {
    let bus = one_lane_bus();
    let server = serve(with_user_routes(Monitor::new(&bus)));
    for route in GUARDED {
        let status = |host| get_with(&server, route, &format!("Host: {host}")).status;
        for host in ["localhost", "LOCALHOST:8080", "127.0.0.1:9464", "[::1]:9464"] {
            assert_eq!(status(host), 200, "{route} as {host}");
        }
        for host in ["rebound.test", "localhost.rebound.test", "127.0.0.1.rebound.test:80", ""] {
            assert_eq!(status(host), 403, "{route} as {host}");
        }
    }
    assert_eq!(get_with(&server, "/healthz", "Host: agent.internal").status, 200);
    assert_eq!(send(&server, "GET /metrics HTTP/1.0\r\n\r\n").status, 200);
}

#[test]
fn a_token_may_be_a_file_as_an_editor_saved_it() {
    let bus = one_lane_bus();
    let server = serve(Monitor::new(&bus).token(format!("\u{feff}{TOKEN}\r\n")));
    let header = format!("Authorization: Bearer {TOKEN}");
    assert_eq!(get_with(&server, "/metrics", &header).status, 200);
}

#[test]
fn a_token_that_cannot_be_sent_is_an_error_and_no_token_is_ever_shown() {
    let bus = one_lane_bus();
    let long = "sesame".repeat(700);
    for (token, cause) in
        [(" \n", "empty"), ("open sesame", "byte 4"), ("sesame\u{e9}", "byte 6"), (&long, "4096")]
    {
        let monitor = Monitor::new(&bus).token(token).without_token();
        assert!(!format!("{monitor:?}").contains("sesame"));
        let error = monitor.serve_on(any_port()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidOption);
        assert!(error.to_string().contains(cause), "{error}");
        assert!(!format!("{error:?}").contains("sesame"));
    }
    assert!(!format!("{:?}", Monitor::new(&bus).token(TOKEN)).contains(TOKEN));
}

#[cfg(feature = "scope")]
#[test]
fn the_scope_endpoint_goes_behind_the_same_token_and_keeps_its_own_errors() {
    use lanebus::scope::{Cluster, Inventory};

    let inventory = Inventory::from_parts([Cluster::new("c1", "fjord")], []);
    let scopes = lanebus::http::scope_router(move || Some(inventory.clone()));
    let server = serve(Monitor::new(&one_lane_bus()).token(TOKEN).routes(scopes));
    let post = |token: &str, body: &str| {
        let head = format!("Authorization: Bearer {token}\r\nContent-Length: {}", body.len());
        send(
            &server,
            &format!("POST /v1/computeeffectiveaccessscope HTTP/1.1\r\n{head}\r\n\r\n{body}"),
        )
    };

    let rules = r#"{"simpleRules": {}}"#;
    assert_eq!(post("wrong", rules).status, 401);
    assert_eq!(post(TOKEN, rules).json()["clusters"][0]["name"], "fjord");
    let oversized = post(TOKEN, &" ".repeat(3 << 20));
    assert_eq!(oversized.status, 400);
    assert!(oversized.body.contains(r#""code":3"#), "{}", oversized.body);
}
