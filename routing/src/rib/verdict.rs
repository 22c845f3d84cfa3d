//! Why a path is used, or why it is not.

macro_rules! verdicts {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// What selection made of a path. The steps are in order.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Verdict {
            $(#[doc = $meaning] $variant,)*
        }

        impl Verdict {
            /// A word for scripts.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The verdict in words.
            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

verdicts! {
    Pending "pending" "it has only just arrived",
    InvalidMnh "invalid-mnh" "its MultiNexthop attribute is mandatory and invalid",
    Unresolved "unresolved" "its next hop cannot be reached",
    NotConnected "not-connected" "its next hop fails the neighbour's `connected-check`",
    ResolutionLoop "resolution-loop" "its next hop resolves over this very prefix",
    NotLocal "not-local" "this router originates the prefix",
    Floating "floating" "a learned path is preferred to a floating static route",
    Weight "weight" "another path has a higher weight",
    LocalPreference "local-preference" "another path has a higher local preference",
    Aigp "aigp" "another path has a lower AIGP metric",
    Ametric "ametric" "another path has a better accumulated metric",
    AsPathLength "as-path-length" "another path has a shorter AS path",
    ConfederationLength "confederation-length" "another path crosses fewer member systems",
    Origin "origin" "another path has a better origin",
    Remote "remote" "another path leads to this host itself",
    Med "med" "another path has a lower MED",
    Internal "internal" "an external path is preferred",
    IgpCost "igp-cost" "another path has a nearer next hop",
    ClusterLength "cluster-length" "another path has a shorter cluster list",
    AsPathDiffers "as-path-differs" "its AS path does not agree with the best path's",
    ConfederationDiffers "confederation-differs" "its member systems do not agree with the best path's",
    SameNextHop "same-next-hop" "another path has the same next hop, whose bandwidth counts once",
    MaySendBack "may-send-back" "its next hop may send the traffic back to this router",
    MaxPaths "max-paths" "the multipath set is full",
    Announced "announced" "it is advertised, and learned paths carry the traffic",
    Multipath "multipath" "it is as good as the best path",
    Best "best" "it is the best path",
}

impl Verdict {
    /// Whether the path is in the multipath set.
    pub fn is_member(self) -> bool {
        self >= Self::Multipath
    }

    /// Whether the path could be used if the others went away.
    pub fn is_usable(self) -> bool {
        self > Self::ResolutionLoop
    }
}
