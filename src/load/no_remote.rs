//! Stands in for `remote/` in a build with no tier. No load then uses one, so none of this runs.

pub(crate) mod store {
    use std::marker::PhantomData;

    use crate::types::Nanos;

    pub(crate) struct SharedValues<K, V>(PhantomData<fn(K, V)>);

    impl<K, V> SharedValues<K, V> {
        pub(crate) fn none() -> Self {
            Self(PhantomData)
        }

        #[inline]
        pub(crate) fn is_on(&self) -> bool {
            false
        }

        #[inline]
        pub(crate) fn longest_wait(&self) -> Nanos {
            Nanos(0)
        }
    }
}

pub(super) mod lookup {
    pub(crate) struct Leases;

    pub(crate) async fn look_up<L>(_: &mut L) -> Leases {
        Leases
    }

    impl Leases {
        pub(crate) async fn write_back<L, R>(self, _: &L, _: &R) {}
    }
}

pub(super) mod deferred {
    use std::marker::PhantomData;
    use std::task::{Context, Poll};

    pub(crate) struct DeferredLoader<K, V, L>(L, PhantomData<fn(K, V)>);

    impl<K, V, L> DeferredLoader<K, V, L> {
        pub(crate) fn start<G, R, F, W>(
            _: G,
            _: R,
            loader: L,
            _: fn(L, Vec<K>) -> F,
        ) -> (Self, Option<W>) {
            (Self(loader, PhantomData), None)
        }

        pub(crate) fn poll(&mut self, _: &mut Context<'_>) -> Poll<()> {
            Poll::Ready(())
        }

        pub(crate) fn into_loader(self) -> Option<L> {
            Some(self.0)
        }
    }
}
