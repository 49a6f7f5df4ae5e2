//! How the whole installation is doing.

use crate::{Result, Sample, Staff, Visible};

const MOST_TROUBLED: usize = 10;

pub struct Overview {
    /// The last hour's, ending with the present.
    pub samples: Vec<Sample>,
    pub troubled: Vec<Visible>,
    pub subscriptions: u64,
}

impl Staff {
    pub async fn overview(&self) -> Result<Overview> {
        let store = &self.backend().store;
        let (mut samples, totals, troubled, now) =
            tokio::try_join!(store.samples(), store.totals(), store.troubled(MOST_TROUBLED), store.now())?;
        samples.push(Sample::of(now, &totals));
        Ok(Overview {
            samples,
            troubled: troubled.into_iter().map(|stored| Visible::new(stored, self.actor())).collect(),
            subscriptions: totals.subscriptions.iter().sum::<f64>() as u64,
        })
    }
}
