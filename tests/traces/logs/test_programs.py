import pytest

COMBINED = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" "$http_user_agent"'
)
UPSTREAM = "$msec $request_time $upstream_addr $upstream_response_time $upstream_status"
NGINX_TIMES = [0, 0.051, 0.104, 0.703, 1.056, 1.108, 1.361, 3.516, 3.57, 3.675]
NGINX_DURATIONS = [0.402, 0.052, 0.052, 0.052, 0.052, 0.252, 0.051, 0.052, 0.052, 0.051]
NGINX_LEFT_OUT = {
    "reached no backend": 4,
    "aborted by the client": 1,
    "failed or timed out": 1,
    "earlier attempt of a retried request": 2,
}


def haproxy(clock, timers="0/0/0/50/50", waits="0 0/0", server="app/a", status=200):
    return (
        f'::1:5 [27/Oct/2024:{clock}.000] in~ {server} {timers} {status} 9 - - --NI 1/1/1/1/{waits} {{x "y"}} "GET /"\n'
    )


def warned(log, words):
    return any(words in warning for warning in log.warnings)


def test_haproxy_counts_the_queue_and_the_body_but_not_the_clients_headers(read, written):
    log = read(written("haproxy.log"), keep="backend:app")
    assert log.times.tolist() == [0, 0.049, 0.501, 0.854, 0.948, 1.301, 1.596]
    assert log.durations.tolist() == [0.405, 0.408, 0.052, 0.052, 0.31, 0.253, 0.052]
    assert log.servers.tolist() == [0, 0, 0, 1, 0, 1, 0]
    assert (log.names, log.addresses, log.pool, log.resolution) == (("web2", "web10"), (None, None), "app", 0.001)
    assert log.left_out == {"did not match system.keep": 7, "aborted by the client": 1, "failed or timed out": 1}
    assert warned(log, "passing data on") and warned(log, "5xx") and warned(log, "busier")


def test_haproxy_may_log_through_syslog_among_its_own_messages(read, written):
    log = read("Dec 20 23:14:40 lb haproxy[1]: Proxy app started.\n" * 150 + written("haproxy_syslog.log"))
    assert log.times.tolist() == [0, 0.049, 0.501]
    assert log.left_out == {"not a request line": 150}


def test_several_haproxy_backends_are_refused_with_the_filter(refusal, written):
    assert "'app', 'spare'. Choose one, such as system.keep=backend:app." in refusal(written("haproxy.log"))


def test_a_name_is_kept_as_it_is_and_shown_safely(read, refusal):
    text = haproxy("01:00:00", server="a$(b)\x1b/c;d") + haproxy("01:00:01", server="a$(b)\x1b/c;d")
    assert (read(text).pool, read(text).names) == ("a$(b)\x1b", ("c;d",))
    assert "system.keep=backend:VALUE" in refusal(text + haproxy("01:00:02"))


def test_a_haproxy_retry_starts_at_its_last_attempt(read):
    log = read(haproxy("01:00:00") + haproxy("01:00:01", "2/400/1/50/453", "+2 0/0"))
    assert (log.times.tolist(), log.durations.tolist(), log.warnings) == ([0, 1.402], [0.05, 0.051], ())


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        (haproxy("02:59:59", "0/70/0/50/120", "0 0/1"), "shared queue"),
        (haproxy("02:59:59", "0/0/0/50/+50"), "logasap"),
        (haproxy("02:00:00"), "clock goes back by an hour on line 2"),
    ],
)
def test_what_a_haproxy_log_cannot_tell_is_warned_of(read, line, warning):
    assert warned(read(haproxy("02:59:58") + line), warning)


def test_a_websocket_is_no_job(read):
    log = read(haproxy("01:00:00") + haproxy("01:00:01", status=101) + haproxy("01:00:02"))
    assert log.left_out == {"upgraded to another protocol": 1}


@pytest.mark.parametrize(
    "log_format",
    [
        f"{COMBINED} {UPSTREAM}",
        f"'{COMBINED} {UPSTREAM}'",
        f"log_format  timed escape=default '{COMBINED} '  # it's the usual\n   \"{UPSTREAM}\";",
        f"{COMBINED} {UPSTREAM}".replace("$msec", "${msec}"),
    ],
)
def test_nginx_requests_start_before_their_stamps(read, written, log_format):
    log = read(written("nginx.log"), log_format=log_format)
    assert (log.times.tolist(), log.durations.tolist()) == (NGINX_TIMES, NGINX_DURATIONS)
    assert log.servers.tolist() == [1, 0, 1, 0, 1, 0, 1, 0, 0, 1]
    assert log.names == log.addresses == ("127.0.0.1:37015", "127.0.0.1:37821")
    assert (log.left_out, log.resolution, log.pool) == (NGINX_LEFT_OUT, 0.001, None)


def test_nginx_json_needs_no_setting_and_survives_a_half_written_line(read, written):
    log = read(written("nginx.jsonl") + '{"time":"20')
    assert (log.times.tolist(), log.durations.tolist()) == (NGINX_TIMES, NGINX_DURATIONS)
    assert log.left_out == NGINX_LEFT_OUT | {"not a request line": 1}


def test_nginx_json_may_have_names_of_its_own(read, written):
    text = written("nginx.jsonl").replace("upstream_addr", "peer").replace("upstream_response_time", "took")
    assert read(text, format="nginx", server_column="peer", duration_column="took").times.tolist() == NGINX_TIMES


def test_labelled_nginx_fields_are_detected_and_whole_seconds_warned_of(read, written):
    log = read(written("nginx_labelled.log"))
    assert sorted(log.durations) == sorted(NGINX_DURATIONS)
    assert (log.left_out, log.resolution) == (NGINX_LEFT_OUT, 1.0)
    assert warned(log, "$msec")


def test_the_ingress_layout_is_detected_with_its_pools(read, refusal):
    line = '::1 - - [01/Mar/2024:09:00:0{} +0000] "GET / HTTP/2.0" 200 2 "-" "a b" 9 2.001 [{}] [] {} 2 2.000 200 f0\n'
    text = line.format(3, "shop", "[::2]:80") + line.format(5, "shop", "unix:/run/a") + line.format(6, "blog", "b:80")
    assert "system.keep=proxy_upstream_name:shop" in refusal(text)
    log = read(text, keep="proxy_upstream_name:shop")
    assert (log.times.tolist(), log.addresses) == ([0, 2], ("[::2]:80", None))


def test_nginx_may_log_through_syslog_and_without_the_upstreams_time(read):
    text = "".join(f"Mar  1 09:00:00 lb nginx: 170928360{second}.000|a:1|a|b c|0.500\n" for second in (1, 3))
    log = read(text, log_format="$msec|$upstream_addr|$http_user_agent|$request_time")
    assert log.times.tolist() == [0, 2]
    assert warned(log, "include the clients' time")


def test_envoy_requests_are_sorted_by_their_start(read, written):
    log = read(written("envoy.log"))
    assert log.times.tolist() == [0, 0.053, 0.107, 0.404, 0.758, 1.111, 1.364, 4.522, 4.595]
    assert log.durations.tolist() == [0.403, 0.052, 0.051, 0.353, 0.351, 0.252, 0.052, 0.072, 0.055]
    assert log.servers.tolist() == [1, 0, 1, 0, 1, 0, 1, 0, 0]
    assert log.left_out == {"reached no backend": 2, "aborted by the client": 1, "failed or timed out": 3}


def test_sites_without_a_common_backend_are_warned_of(read, written):
    text = written("envoy.log").replace('"demo" "127.0.0.1:37821"', '"shop" "127.0.0.1:37821"')
    assert warned(read(text), "system.keep=authority:demo")


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("nginx.log", {}, "Set system.log_format"),
        ("nginx.log", {"log_format": COMBINED}, "system.log_format has no $upstream_addr"),
        ("nginx.log", {"log_format": ' -  [] ""'}, "single quotes"),
        ("nginx.log", {"log_format": f"log_format a '{UPSTREAM}"}, "never closed"),
        ("nginx.log", {"log_format": UPSTREAM}, "no line has the format of nginx"),
        ("nginx.log", {"log_format": UPSTREAM, "format": "envoy"}, "Unset one"),
        ("envoy.log", {"format": "haproxy"}, "option httplog"),
        ("envoy.log", {"format": "apache"}, "system.format"),
        ("envoy.log", {"stamped_at": "end"}, "system.stamped_at is for tables"),
        ("envoy.log", {"keep": "cluster:a"}, "'authority'"),
        ("envoy.log", {"max_rows": 5}, "system.max_rows"),
        ("haproxy.log", {"keep": "backend:gone"}, "0 usable requests"),
        ("haproxy.log", {"keep": "backend:shop"}, "'backend' holds 'front', 'app', 'spare', 'gone'"),
    ],
)
def test_a_setting_that_does_not_fit_the_log_is_named(refusal, written, name, settings, message):
    assert message in refusal(written(name), **settings)


def test_haproxys_tcp_log_is_named(refusal):
    assert "TCP log" in refusal("::1:5 [27/Oct/2024:01:00:00.000] in app/a 0/0/50 9 -- 1/1/1/1/0 0/0\n")


def test_a_json_log_format_is_read_with_or_without_its_directive(read):
    directive = """log_format routing escape=json '{"msec":"$msec","status":"$status",'
        '"upstream_addr":"$upstream_addr","upstream_response_time":"$upstream_response_time"}';"""
    line = '{{"msec":"170928360{}.000","status":"200","upstream_addr":"a:1","upstream_response_time":"{}"}}\n'
    text = line.format(1, "0.250") + line.format(2, "0.500")
    assert read(text).times.tolist() == read(text, log_format=directive).times.tolist() == [0, 0.75]
