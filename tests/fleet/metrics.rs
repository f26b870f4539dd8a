//! What the tier reports through the `metrics` facade, read back as Prometheus text.

use metrics_exporter_prometheus::PrometheusBuilder;

use crate::fixture::*;

#[tokio::test]
async fn the_state_the_outbox_and_the_counters_are_reported() {
    let fleet = Fleet::new();
    let peer = fleet.join().await;
    load(&peer, KEY).await;
    // Only this thread sees the recorder, and only the instance built from here on uses it.
    let recorder = PrometheusBuilder::new().build_recorder();
    let _installed = ::metrics::set_default_local_recorder(&recorder);
    let (cache, proxy) = fleet.join_by_proxy().await;
    let shows = |series: &[(&str, u64)]| {
        cache.publish_metrics();
        let text = recorder.handle().render();
        for (name, value) in series {
            let expected = format!(r#"cortado_redis_{name}{{cache="rows"}} {value}"#);
            assert!(
                text.lines().any(|line| line == expected),
                "no {expected} in\n{text}"
            );
        }
    };

    load_all(&cache, [KEY, 1, 2]).await;
    fleet.change(&peer, KEY, SECOND).await;
    received(&cache, 1).await;
    drop(peer);
    shows(&[
        ("up", 1),
        ("connections_total", 1),
        ("shared_hits_total", 1),
        ("shared_misses_total", 2),
        ("stores_total", 2),
        ("invalidations_received_total", 1),
    ]);

    proxy.cut();
    down(&cache).await;
    load(&cache, OTHER).await;
    (0..3).for_each(|key| _ = cache.invalidate(key));
    shows(&[
        ("up", 0),
        ("bypasses_total", 1),
        ("invalidations_queued", 3),
        ("stores_total", 2),
    ]);
}
